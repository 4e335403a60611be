//! Sends a request, and sends it again only when that can do no harm.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::Either;
use http::{Request, Response};
use http_body::Body;
use hyper::body::Incoming;

use super::connect::Versions;
use super::pool::{Connection, Pool, PooledConnection};
use super::replay::Recording;
use super::spare::Spare;
use super::version;
use crate::policy::denial::Denial;
use crate::policy::describe;
use crate::proxy::in_flight::InFlightRequest;
use crate::server::body::OutgoingBody;

const MAX_TURNED_AWAY: u8 = 3;

impl Pool {
    /// A pooled connection may turn out to be closed. The request then goes out once more, on a new
    /// one, if it was never written, or if it is idempotent and has no body. Any request is
    /// sent again if an HTTP/2 server turns it away unread.
    ///
    /// The request is boxed because the future would otherwise have room for it twice.
    pub async fn send(
        self: &Arc<Self>,
        mut request: Box<Request<OutgoingBody>>,
        upgrade: bool,
        in_flight: &InFlightRequest,
    ) -> Result<Response<Incoming>, Denial> {
        let versions = if upgrade { Versions::Http1 } else { Versions::Any };
        let repeatable = request.method().is_idempotent() && request.body().is_end_stream();
        let mut pooled = self.reuse(versions, repeatable);
        let (mut recording, mut turned_away) = (None, 0);
        loop {
            let reused = pooled.is_some();
            let mut connection = match pooled.take() {
                Some(connection) => connection,
                // Boxed, so that the usual request's future has no room set aside for a handshake.
                None => Box::pin(self.connect(versions)).await?,
            };
            let multiplexed = matches!(connection, Connection::Shared(_));
            let spare = (multiplexed || (reused && repeatable)).then(|| Spare::of(&request));
            if multiplexed && recording.is_none() && !request.body().is_end_stream() {
                recording = Some(Recording::start(request.body_mut()));
            }
            let sent = match &mut connection {
                Connection::Exclusive(exclusive) => {
                    version::to_http1(&mut request, &self.connector);
                    Either::Left(exclusive.sender.try_send_request(*request))
                }
                Connection::Shared(shared) => {
                    version::to_http2(&mut request, &self.connector)?;
                    Either::Right(shared.sender.clone().try_send_request(*request))
                }
            };
            in_flight.hold(self.lease(connection));
            let mut failure = match sent.await {
                Ok(response) => {
                    if multiplexed {
                        in_flight.with_lease(PooledConnection::note_answer);
                    }
                    return Ok(response);
                }
                Err(failure) => failure,
            };
            let (unsent, error) = (failure.take_message(), failure.into_error());
            if error.is_user() || in_flight.body_broke.load(Relaxed) {
                return Err(Denial::RequestMalformed(
                    "the request's body is broken or was cut short",
                ));
            }
            let harmless = if was_turned_away(&error) {
                in_flight.with_lease(PooledConnection::distrust);
                turned_away += 1;
                turned_away <= MAX_TURNED_AWAY
            } else {
                reused && !error.is_parse() && (unsent.is_some() || repeatable)
            };
            let again =
                harmless.then(|| unsent.or_else(|| spare?.into_request(recording.as_ref())));
            request = (again.flatten().map(Box::new))
                .ok_or_else(|| Denial::UpstreamUnreachable(describe(&error)))?;
        }
    }
}

/// The two ways for a server to say that it has not acted on a request (RFC 9113, section 8.7).
/// h2 gives a graceful GOAWAY as the error only of the streams above its last one.
fn was_turned_away(error: &hyper::Error) -> bool {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<h2::Error>());
    cause.filter(|cause| cause.is_remote()).is_some_and(|cause| match cause.reason() {
        Some(h2::Reason::NO_ERROR) => cause.is_go_away(),
        Some(h2::Reason::REFUSED_STREAM) => cause.is_reset(),
        _ => false,
    })
}
