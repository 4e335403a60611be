//! A request's body, copied as it goes out, in case the upstream asks for the request again.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use crate::server::BoxError;
use crate::server::body::OutgoingBody;

/// A longer body is sent only once.
const MAX_BYTES: usize = 64 * 1024;

/// Copying stops when this is dropped.
pub struct Recording(Arc<Mutex<Tape>>);

/// One attempt's body: what earlier attempts have sent, and then the rest.
pub struct Replay {
    tape: Arc<Mutex<Tape>>,
    attempt: u8,
    earlier: Bytes,
}

struct Tape {
    source: OutgoingBody,
    /// All that has been read from the source, unless that can't be repeated.
    sent: Option<Vec<u8>>,
    /// The one attempt that may read on.
    attempt: u8,
}

impl Recording {
    pub fn start(body: &mut OutgoingBody) -> Self {
        let tape = Tape { source: std::mem::take(body), sent: Some(Vec::new()), attempt: 0 };
        let recording = Self(Arc::new(Mutex::new(tape)));
        *body = recording.replay().unwrap_or_default();
        recording
    }

    /// The body from its start.
    pub fn replay(&self) -> Option<OutgoingBody> {
        let mut tape = self.0.lock();
        let earlier = Bytes::copy_from_slice(tape.sent.as_ref()?);
        tape.attempt += 1;
        Some(OutgoingBody::Replayed(Box::new(Replay {
            tape: self.0.clone(),
            attempt: tape.attempt,
            earlier,
        })))
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        self.0.lock().sent = None;
    }
}

impl Body for Replay {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if !self.earlier.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.earlier)))));
        }
        let mut tape = self.tape.lock();
        if tape.attempt != self.attempt {
            return Poll::Ready(Some(Err("the request is being sent again".into())));
        }
        let frame = ready!(Pin::new(&mut tape.source).poll_frame(context));
        if let Some(frame) = &frame {
            match (frame.as_ref().ok().and_then(Frame::data_ref), &mut tape.sent) {
                (Some(data), Some(sent)) if sent.len() + data.len() <= MAX_BYTES => {
                    sent.extend_from_slice(data);
                }
                (_, sent) => *sent = None,
            }
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        let tape = self.tape.lock();
        self.earlier.is_empty() && tape.attempt == self.attempt && tape.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.tape.lock().source.size_hint().exact();
        let whole = rest.and_then(|rest| rest.checked_add(self.earlier.len() as u64));
        whole.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
