//! Sends a message on an HTTP/2 stream, to a client or to the upstream.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{Reason, SendStream};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName};
use http_body::{Body, Frame};

use super::backlog::Backlog;
use crate::server::error::{BoxError, find_cause};

/// HTTP/2 forbids these headers (RFC 9113, section 8.2.2).
static HTTP1_HEADERS: [HeaderName; 5] = [
    CONNECTION,
    TRANSFER_ENCODING,
    UPGRADE,
    HeaderName::from_static("keep-alive"),
    HeaderName::from_static("proxy-connection"),
];

/// Removes the headers of HTTP/1 connections, and announces `length` if no header does.
pub fn prepare_http2_head(headers: &mut HeaderMap, length: Option<u64>) {
    for name in &HTTP1_HEADERS {
        headers.remove(name);
    }
    if let Some(length) = length {
        headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
}

/// Reads each chunk of `body` only when the chunk before it has been written. If the body fails,
/// the stream is reset. `kept` lives until the last chunk is written, which may be after this ends.
pub async fn send_http2_body(
    mut body: impl Body<Data = Bytes, Error = BoxError> + Unpin,
    mut stream: SendStream<Bytes>,
    kept: impl Send + Sync + 'static,
) -> Result<(), h2::Error> {
    let backlog = Backlog::keeping(kept);
    loop {
        let next = poll_fn(|context: &mut Context<'_>| {
            if let Poll::Ready(reason) = stream.poll_reset(context)? {
                return Poll::Ready(Err(h2::Error::from(reason)));
            }
            ready!(backlog.poll_room(context));
            Pin::new(&mut body).poll_frame(context).map(Ok)
        });
        match next.await?.map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(data))) => {
                let is_last = body.is_end_stream();
                stream.send_data(backlog.track(data), is_last)?;
                if is_last {
                    return Ok(());
                }
            }
            Some(Ok(Err(frame))) => {
                return stream.send_trailers(frame.into_trailers().unwrap_or_default());
            }
            Some(Err(error)) => {
                // If the other side's stream was reset, this side is told the same reason.
                let reason = find_cause::<h2::Error>(&*error).and_then(h2::Error::reason);
                stream.send_reset(reason.unwrap_or(Reason::INTERNAL_ERROR));
                return Ok(());
            }
            None => return stream.send_data(Bytes::new(), true),
        }
    }
}
