//! A body that arrives from a client or from the upstream, in either version of HTTP.
//!
//! Invariants:
//!
//! - The next chunk is read only when the chunks before it have been dropped, unless they are small.
//!   So whoever wants to keep the bytes must copy them.
//! - The last chunk is small, and shares no buffer. It may wait for a slow reader long after its
//!   body and that body's reservations are gone.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::RecvStream;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::backlog::Backlog;
use super::http1_io::ReadLimit;
use super::http2_receive::Http2Body;
use super::upload_window::UploadWindow;
use crate::server::error::{BoxError, http2_error};

const MAX_LAST_CHUNK: usize = 16 * 1024;

pub struct IncomingBody {
    source: Source,
    /// A body of one chunk needs no backlog.
    backlog: Option<Arc<Backlog>>,
    /// The last byte of a last chunk that was too large.
    last_byte: Option<u8>,
}

enum Source {
    Empty,
    Http1(Incoming),
    Http2(Http2Body),
}

impl IncomingBody {
    pub(crate) fn http1(body: Incoming) -> Self {
        Self::new(Source::Http1(body))
    }

    pub(crate) fn from_http2_upstream(stream: RecvStream) -> Self {
        Self::http2(stream, None)
    }

    pub(in crate::server) fn http2(stream: RecvStream, window: Option<&Arc<UploadWindow>>) -> Self {
        if stream.is_end_stream() {
            return Self::new(Source::Empty);
        }
        Self::new(Source::Http2(Http2Body::start(stream, window.cloned())))
    }

    fn new(source: Source) -> Self {
        Self { source, backlog: None, last_byte: None }
    }

    /// Whether the body is waiting for its own chunks to be written, and not for its sender.
    pub(crate) fn is_held_back(&self) -> bool {
        self.backlog.as_ref().is_some_and(|backlog| !backlog.has_room())
    }

    fn hand_out(&mut self, mut chunk: Bytes) -> Bytes {
        if self.source.is_end_stream() {
            if chunk.len() <= MAX_LAST_CHUNK {
                return self.source.unshare(chunk);
            }
            self.last_byte = chunk.last().copied();
            chunk.truncate(chunk.len() - 1);
        } else if !ReadLimit::is_large(chunk.len()) {
            // Several small chunks may wait together, and each would keep a whole buffer.
            chunk = self.source.unshare(chunk);
        }
        self.backlog.get_or_insert_default().track(chunk)
    }
}

impl Source {
    fn is_end_stream(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2(body) => body.is_end_stream(),
        }
    }

    fn unshare(&self, chunk: Bytes) -> Bytes {
        match self {
            Self::Http1(_) => Bytes::copy_from_slice(&chunk),
            Self::Empty | Self::Http2(_) => chunk,
        }
    }
}

impl Body for IncomingBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        if let Some(backlog) = &this.backlog {
            ready!(backlog.poll_room(context));
        }
        if let Some(byte) = this.last_byte.take() {
            return Poll::Ready(Some(Ok(Frame::data(vec![byte].into()))));
        }
        let polled = match &mut this.source {
            Source::Empty => Poll::Ready(None),
            Source::Http1(body) => Pin::new(body).poll_frame(context).map_err(BoxError::from),
            Source::Http2(body) => body.poll_frame(context).map_err(http2_error),
        };
        polled.map_ok(|frame| frame.map_data(|chunk| this.hand_out(chunk)))
    }

    fn is_end_stream(&self) -> bool {
        self.last_byte.is_none() && self.source.is_end_stream()
    }

    /// In HTTP/2 only the `Content-Length` header gives the length, and h2 enforces that header.
    fn size_hint(&self) -> SizeHint {
        let rest = match &self.source {
            Source::Http1(body) => body.size_hint().exact(),
            Source::Empty | Source::Http2(_) => self.source.is_end_stream().then_some(0),
        };
        let total = rest.map(|rest| rest + u64::from(self.last_byte.is_some()));
        total.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
