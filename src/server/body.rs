//! The body of a response that the server sends.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use http::{HeaderMap, HeaderValue};
use http_body::{Body, Frame, SizeHint};

use super::error::BoxError;

const BRIEF_BYTES: usize = 1024;

/// The one body type of every handler. It produces each frame only when it is asked to, so a
/// slow client slows the source down and nothing is buffered here.
#[derive(Default)]
pub enum OutgoingBody {
    /// The body is empty, or all of it has been sent.
    #[default]
    Done,
    Whole(Bytes),
    /// One framed gRPC message, and then trailers with the status OK. The message is `None` once it
    /// has been sent.
    GrpcMessage(Option<Bytes>),
    /// Chunks that are made as they are sent, like the authority's feed.
    Stream(BoxStream<'static, Bytes>),
    /// Any other body, such as a response that the proxy relays.
    Boxed(Pin<Box<dyn Body<Data = Bytes, Error = BoxError> + Send>>),
}

impl OutgoingBody {
    /// Whether the body is complete, and no larger than a refusal.
    pub(super) fn is_brief(&self) -> bool {
        match self {
            Self::Done | Self::GrpcMessage(None) => true,
            Self::Whole(bytes) | Self::GrpcMessage(Some(bytes)) => bytes.len() <= BRIEF_BYTES,
            Self::Stream(_) | Self::Boxed(_) => false,
        }
    }

    /// Whether the body can wait for its next chunk after the request's guard is gone. A relayed
    /// body holds the guard until its end.
    pub(super) fn may_pause_unguarded(&self) -> bool {
        match self {
            Self::Stream(_) => true,
            Self::Done | Self::Whole(_) | Self::GrpcMessage(_) | Self::Boxed(_) => false,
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
        let frame = match this {
            Self::Done => None,
            Self::Whole(bytes) => {
                let bytes = std::mem::take(bytes);
                *this = Self::Done;
                Some(Frame::data(bytes))
            }
            Self::GrpcMessage(message) => match message.take() {
                Some(message) => Some(Frame::data(message)),
                None => {
                    *this = Self::Done;
                    Some(Frame::trailers(grpc_ok_trailers()))
                }
            },
            Self::Stream(chunks) => ready!(chunks.as_mut().poll_next(context)).map(Frame::data),
            Self::Boxed(body) => return body.as_mut().poll_frame(context),
        };
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Done => true,
            Self::Whole(_) | Self::GrpcMessage(_) | Self::Stream(_) => false,
            Self::Boxed(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Done => SizeHint::with_exact(0),
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::GrpcMessage(_) | Self::Stream(_) => SizeHint::default(),
            Self::Boxed(body) => body.size_hint(),
        }
    }
}

fn grpc_ok_trailers() -> HeaderMap {
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", HeaderValue::from_static("0"));
    trailers
}
