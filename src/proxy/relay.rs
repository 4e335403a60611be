//! Relays the body of a request to the upstream, and the body of a response to the client.
//!
//! Invariants:
//!
//! - A frame is read from one side only when the other side asks for it. So a slow reader slows
//!   the writer down, and nothing is buffered here.
//! - Once a request is cut, no further frame is read in either direction.
//! - A body that is cut ends with an error, or with trailers that hold a gRPC error. It can never
//!   pass for a complete body.
//! - A body lets go of its [`InFlightRequest`] with its last frame, and not only when hyper drops
//!   the body. So the upstream connection goes back to the pool as soon as both bodies have ended.
//! - An empty body costs no allocation.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Version;
use http_body::{Body, Frame, SizeHint};

use super::headers;
use super::in_flight::{Direction, InFlightRequest};
use super::upstream::{UploadRelay, UploadStep, UpstreamBody};
use crate::gate::grpc_trailers;
use crate::policy::denial::Denial;
use crate::server::{BoxError, IncomingBody, OutgoingBody};

pub fn request_body(source: IncomingBody, in_flight: &Arc<InFlightRequest>) -> UpstreamBody {
    if source.is_end_stream() {
        return UpstreamBody::Done;
    }
    UpstreamBody::Relayed { source, relay: in_flight.clone() }
}

pub fn response_body(source: IncomingBody, in_flight: &Arc<InFlightRequest>) -> OutgoingBody {
    if source.is_end_stream() {
        in_flight.response_ends();
        return OutgoingBody::Done;
    }
    OutgoingBody::Boxed(Box::pin(ResponseBody(Some(OpenResponse {
        source,
        in_flight: in_flight.clone(),
    }))))
}

impl UploadRelay for InFlightRequest {
    fn poll_upload(
        &self,
        source: &mut IncomingBody,
        context: &mut Context<'_>,
    ) -> Poll<UploadStep> {
        let polled = poll_unless_cut(source, self, Direction::ToUpstream, context);
        self.set_awaiting_client(polled.is_pending() && !source.is_held_back());
        let Poll::Ready(frame) = polled else {
            let denial = ready!(self.poll_cut(Direction::ToUpstream, context));
            return Poll::Ready(UploadStep::Last(Some(Err(denial.to_string().into()))));
        };
        self.note_progress();
        Poll::Ready(match frame {
            None => UploadStep::Last(None),
            Some(Err(error)) => {
                self.note_broken_request_body(&error);
                UploadStep::More(Err(error))
            }
            Some(Ok(mut frame)) => {
                if let Some(trailers) = frame.trailers_mut() {
                    headers::clean_trailers(trailers, &self.info);
                }
                if is_last(&frame, source) {
                    UploadStep::Last(Some(Ok(frame)))
                } else {
                    UploadStep::More(Ok(frame))
                }
            }
        })
    }
}

/// This is `None` once the last frame has been given.
struct ResponseBody(Option<OpenResponse>);

struct OpenResponse {
    source: IncomingBody,
    in_flight: Arc<InFlightRequest>,
}

/// Abandons a request whose response is dropped before its end, as when the client leaves.
impl Drop for ResponseBody {
    fn drop(&mut self) {
        // A request that is cut ends at the upstream by itself, and the log names that cause.
        if let Some(OpenResponse { in_flight, .. }) = &self.0
            && in_flight.cut_reason().is_none()
        {
            in_flight.abandon();
        }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let Some(OpenResponse { source, in_flight }) = &mut this.0 else {
            return Poll::Ready(None);
        };
        let Poll::Ready(frame) = poll_unless_cut(source, in_flight, Direction::ToClient, context)
        else {
            let denial = ready!(in_flight.poll_cut(Direction::ToClient, context));
            let last = end_of_cut_response(denial, in_flight);
            this.0 = None;
            return Poll::Ready(Some(last));
        };
        in_flight.note_progress();
        let frame = frame.transpose().inspect_err(|error| in_flight.note_broken_response(error))?;
        if frame.as_ref().is_none_or(|frame| is_last(frame, source)) {
            in_flight.response_ends();
            this.0 = None;
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|open| open.source.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |open| open.source.size_hint())
    }
}

/// Returns `Pending` for a request that is cut. The caller must then call `poll_cut`, which either
/// gives the reason or arranges a wake-up for a later cut.
fn poll_unless_cut(
    source: &mut IncomingBody,
    in_flight: &InFlightRequest,
    direction: Direction,
    context: &mut Context<'_>,
) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
    if in_flight.cut_reason().is_some() {
        return Poll::Pending;
    }
    Pin::new(source).poll_frame(context).map_ok(|frame| {
        in_flight.note_chunk(direction, frame.data_ref().map_or(0, Bytes::len));
        frame
    })
}

fn is_last(frame: &Frame<Bytes>, source: &IncomingBody) -> bool {
    frame.is_trailers() || source.is_end_stream()
}

/// A gRPC client that uses HTTP/2 is told the reason in trailers. Any other response ends with an
/// error, which resets the stream or closes the connection.
fn end_of_cut_response(
    denial: &Denial,
    in_flight: &InFlightRequest,
) -> Result<Frame<Bytes>, BoxError> {
    if in_flight.info.grpc && in_flight.client_version == Version::HTTP_2 {
        Ok(Frame::trailers(grpc_trailers(denial, &in_flight.info)))
    } else {
        Err(denial.to_string().into())
    }
}
