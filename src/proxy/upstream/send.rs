//! Sends a request to the upstream, and sends it again only when that can do no harm.
//!
//! A request is sent again in two cases:
//!
//! 1. A connection from the pool fails, most likely because the upstream had just closed it. The
//!    request goes out once more if it was never written, or if it is idempotent and has no body.
//!    A response that cannot be parsed does not count, because the upstream did answer.
//! 2. An HTTP/2 upstream says that it has not acted on the request. Then any request goes out
//!    again, up to [`MAX_REFUSALS`] times, provided that its body can be replayed.
//!
//! Invariants:
//!
//! - The upstream never acts twice on a request that has a body or is not idempotent.
//! - No request is sent again after the head of its response has arrived, or after its own body
//!   has failed.
//! - Only the first attempt counts as being on a connection from the pool. So case 1 happens at
//!   most once, and the number of attempts is bounded.
//!
//! tower's retry layer clones the request before every attempt, and cannot take back a request that
//! hyper returns unsent. It also does not know whether a connection was reused.

use std::sync::Arc;

use http::header::ACCEPT;
use http::{Request, Response};
use http_body::Body;

use super::attempt::{Failure, Http2Attempt, send_http1};
use super::body::UpstreamBody;
use super::connect::Versions;
use super::connection_log::EndCause;
use super::pool::{Connection, Pool, Repeatable};
use super::replay::Recording;
use super::saved_head::SavedHead;
use super::version;
use crate::policy::denial::Denial;
use crate::proxy::in_flight::{InFlightRequest, debug_request};
use crate::server::{BoxError, IncomingBody, Share, describe_http_error};

/// How many times a request is sent again after an HTTP/2 upstream has refused it.
const MAX_REFUSALS: u8 = 3;

/// What is needed to decide on another attempt at a request, and to make it.
struct Retry {
    repeatable: Repeatable,
    /// Whether the current attempt uses a connection that the pool already had.
    connection_is_reused: bool,
    refusals: u8,
    head: Option<SavedHead>,
    body: Option<Recording<UpstreamBody>>,
}

impl Pool {
    /// Returns the head of the response. `in_flight` holds the connection from then on.
    ///
    /// The request is boxed because the future would otherwise have room for it twice.
    pub async fn send(
        self: &Arc<Self>,
        mut request: Box<Request<UpstreamBody>>,
        versions: Versions,
        in_flight: &InFlightRequest,
    ) -> Result<Response<IncomingBody>, Denial> {
        let mut retry = Retry::new(&request);
        let share = in_flight.client.share();
        // An event stream is mostly quiet, and would keep a large window for hours.
        let window_share = if asks_for_events(&request) { None } else { Some(share) };
        let mut pooled = self.reuse(versions, retry.repeatable, window_share);
        loop {
            retry.connection_is_reused = pooled.is_some();
            let mut connection = match pooled.take() {
                Some(connection) => connection,
                // The future is boxed, so that the usual request has no room for a handshake.
                None => Box::pin(self.connect(versions, window_share)).await?,
            };
            retry.save(&mut request, &connection, share);
            let result = match &mut connection {
                Connection::Http1(http1) => {
                    version::to_http1(&mut request, &self.connector);
                    let response = send_http1(&mut http1.sender, *request);
                    in_flight.hold_upstream(self.check_out(connection));
                    response.await
                }
                Connection::Http2(stream) => {
                    version::to_http2(&mut request, &self.connector)?;
                    let attempt = Http2Attempt::start(&stream.shared.http2.sender, request);
                    stream.upload =
                        attempt.as_ref().ok().and_then(|attempt| attempt.upload.clone());
                    in_flight.hold_upstream(self.check_out(connection));
                    let result = async { attempt?.response().await }.await;
                    result.inspect(|_| in_flight.with_upstream(|upstream| upstream.note_response()))
                }
            };
            match result {
                Ok(response) => return Ok(response),
                Err(failure) => request = self.after_failure(failure, &mut retry, in_flight)?,
            }
        }
    }

    /// Returns the request for the next attempt, or the denial if there is to be none.
    fn after_failure(
        &self,
        Failure { error, unsent }: Failure,
        retry: &mut Retry,
        in_flight: &InFlightRequest,
    ) -> Result<Box<Request<UpstreamBody>>, Denial> {
        let http1_error = error.downcast_ref::<hyper::Error>();
        if http1_error.is_some_and(hyper::Error::is_user) || in_flight.request_body_broke() {
            return Err(Denial::RequestMalformed("the request's body is broken or was cut short"));
        }
        in_flight.with_upstream(|connection| connection.note_error(&error));

        let is_harmless = if was_refused(&error) {
            in_flight.with_upstream(|connection| connection.retire(EndCause::RefusedRequest));
            retry.refusals += 1;
            retry.refusals <= MAX_REFUSALS
        } else {
            retry.connection_is_reused
                && !http1_error.is_some_and(hyper::Error::is_parse)
                && (unsent.is_some() || retry.repeatable == Repeatable::Yes)
        };
        let upstream = self.connector.name();
        if is_harmless && let Some(request) = unsent.or_else(|| retry.restore().map(Box::new)) {
            debug_request!(
                in_flight,
                upstream,
                cause = describe_http_error(&*error),
                "retrying a request to the upstream"
            );
            return Ok(request);
        }
        debug_request!(
            in_flight,
            upstream,
            cause = describe_http_error(&*error),
            "a request to the upstream failed"
        );
        Err(Denial::UpstreamUnreachable(describe_http_error(&*error)))
    }
}

impl Retry {
    fn new(request: &Request<UpstreamBody>) -> Self {
        let is_repeatable = request.method().is_idempotent() && request.body().is_end_stream();
        Self {
            repeatable: if is_repeatable { Repeatable::Yes } else { Repeatable::No },
            connection_is_reused: false,
            refusals: 0,
            head: None,
            body: None,
        }
    }

    /// Keeps a copy of the request, if a failure on `connection` could lead to another attempt.
    fn save(
        &mut self,
        request: &mut Request<UpstreamBody>,
        connection: &Connection,
        share: &Arc<Share>,
    ) {
        let may_be_refused = matches!(connection, Connection::Http2(_));
        let may_be_stale = self.connection_is_reused && self.repeatable == Repeatable::Yes;
        self.head = (may_be_refused || may_be_stale).then(|| SavedHead::of(request));
        if may_be_refused && self.body.is_none() && !request.body().is_end_stream() {
            self.body = Some(request.body_mut().start_recording(share));
        }
    }

    /// Rebuilds the request from the copy. Returns `None` if there is no complete copy.
    fn restore(&mut self) -> Option<Request<UpstreamBody>> {
        let head = self.head.take()?;
        let body = match &self.body {
            Some(recording) => recording.replay()?.into(),
            None => UpstreamBody::Done,
        };
        head.into_request(body)
    }
}

fn asks_for_events<B>(request: &Request<B>) -> bool {
    request.headers().get(ACCEPT).is_some_and(|accept| accept == "text/event-stream")
}

/// Whether the upstream said that it has not acted on the request. HTTP/2 has two ways to say so
/// (RFC 9113, section 8.7): a reset with REFUSED_STREAM, and a GOAWAY whose last stream is an
/// earlier one. h2 reports a graceful GOAWAY as an error only to the streams after that last one.
fn was_refused(error: &BoxError) -> bool {
    let Some(cause) = error.downcast_ref::<h2::Error>() else { return false };
    cause.is_remote()
        && match cause.reason() {
            Some(h2::Reason::NO_ERROR) => cause.is_go_away(),
            Some(h2::Reason::REFUSED_STREAM) => cause.is_reset(),
            _ => false,
        }
}
