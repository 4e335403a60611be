//! Bodies in both directions. Each frame is passed on as it is asked for, so a slow reader slows
//! the writer and nothing is buffered here.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use http::{HeaderMap, HeaderName, HeaderValue, Version};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::BoxError;
use super::connection::ConnectionGuard;
use crate::gate::grpc_trailers;
use crate::proxy::headers;
use crate::proxy::in_flight::{Direction, InFlightRequest};
use crate::proxy::upstream::Replay;

/// A client's request body.
pub struct RequestBody {
    pub body: Incoming,
    pub guard: ConnectionGuard,
}

/// A body that the gate sends, to a client or to the upstream.
#[derive(Default)]
pub enum OutgoingBody {
    #[default]
    Done,
    Whole(Bytes),
    /// One framed message until it is sent, and then trailers that say OK.
    GrpcMessage(Option<Bytes>),
    /// Made as it is sent, like the authority's feed.
    Stream(BoxStream<'static, Bytes>),
    Relayed {
        body: Incoming,
        in_flight: Arc<InFlightRequest>,
        direction: Direction,
    },
    Replayed(Box<Replay>),
}

impl OutgoingBody {
    pub fn relay(body: Incoming, in_flight: &Arc<InFlightRequest>, direction: Direction) -> Self {
        let mut relayed = Self::Relayed { body, in_flight: in_flight.clone(), direction };
        if relayed.is_end_stream() {
            relayed.finish();
        }
        relayed
    }

    fn finish(&mut self) {
        if let Self::Relayed { in_flight, direction: Direction::ToClient, .. } =
            std::mem::take(self)
        {
            in_flight.finish();
        }
    }
}

impl From<Bytes> for OutgoingBody {
    fn from(bytes: Bytes) -> Self {
        if bytes.is_empty() { Self::Done } else { Self::Whole(bytes) }
    }
}

impl Body for OutgoingBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        match this {
            Self::Stream(chunks) => {
                return chunks
                    .as_mut()
                    .poll_next(context)
                    .map(|chunk| Some(Ok(Frame::data(chunk?))));
            }
            Self::Replayed(replay) => return Pin::new(&mut **replay).poll_frame(context),
            _ => {}
        }
        let Self::Relayed { body, in_flight, direction } = this else {
            return Poll::Ready(match std::mem::take(this) {
                Self::Whole(bytes) => Some(Ok(Frame::data(bytes))),
                Self::GrpcMessage(Some(message)) => {
                    *this = Self::GrpcMessage(None);
                    Some(Ok(Frame::data(message)))
                }
                Self::GrpcMessage(None) => {
                    let ok =
                        (HeaderName::from_static("grpc-status"), HeaderValue::from_static("0"));
                    Some(Ok(Frame::trailers(HeaderMap::from_iter([ok]))))
                }
                _ => None,
            });
        };
        let polled = if in_flight.cut().is_none() {
            Pin::new(&mut *body).poll_frame(context)
        } else {
            Poll::Pending
        };
        if matches!(direction, Direction::ToUpstream) {
            in_flight.awaits_client.store(polled.is_pending(), Relaxed);
        }
        let Poll::Ready(frame) = polled else {
            let denial = ready!(in_flight.poll_cut(*direction, context));
            // gRPC can say why, where trailers arrive. Anything else is broken off, so that it
            // can't pass for complete.
            let last = match direction {
                Direction::ToClient
                    if in_flight.info.grpc && in_flight.client_version == Version::HTTP_2 =>
                {
                    Ok(Frame::trailers(grpc_trailers(denial, &in_flight.info)))
                }
                _ => Err(denial.to_string().into()),
            };
            *this = Self::Done;
            return Poll::Ready(Some(last));
        };
        in_flight.idle_timer.end();
        if let (Some(Err(_)), Direction::ToUpstream) = (&frame, *direction) {
            in_flight.body_broke.store(true, Relaxed);
        }
        let mut frame = frame.transpose()?;
        let trailers: Option<&mut HeaderMap> = frame.as_mut().and_then(Frame::trailers_mut);
        let ended = trailers.is_some() || body.is_end_stream();
        if let (Some(trailers), Direction::ToUpstream) = (trailers, direction) {
            headers::clean_trailers(trailers, &in_flight.info);
        }
        if ended || frame.is_none() {
            this.finish();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Done => true,
            Self::Whole(_) | Self::GrpcMessage(_) | Self::Stream(_) => false,
            Self::Relayed { body, .. } => body.is_end_stream(),
            Self::Replayed(replay) => replay.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Done => SizeHint::with_exact(0),
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::GrpcMessage(_) | Self::Stream(_) => SizeHint::default(),
            Self::Relayed { body, .. } => body.size_hint(),
            Self::Replayed(replay) => replay.size_hint(),
        }
    }
}
