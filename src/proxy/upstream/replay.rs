//! Copies the body of a request as it is sent, so that the request can be sent again.
//!
//! An HTTP/2 server may refuse a request after part of its body has gone out. A client's body can
//! be read only once, so a [`Recording`] keeps a copy of what has been read. Each attempt gets a
//! [`ReplayBody`], which first yields that copy and then reads on from the client.
//!
//! Invariants:
//!
//! - Nothing is read ahead, so recording never delays a request or a stream.
//! - The copy is either complete or absent. It is given up for good when it would exceed
//!   [`MAX_RECORDED_BYTES`] or the budget, and when the source yields trailers or an error. The
//!   current attempt goes on in that case, but no further attempt can be made.
//! - Only the newest attempt reads from the source. An older attempt may still be polled, and
//!   then fails. It can neither take a frame from the newest attempt nor pass for a complete body.
//! - Dropping the `Recording` frees the copy, so a long stream holds none after its response began.
//!
//! tower's retry layer needs a request that can be cloned, and a streamed body cannot be. linkerd's
//! `ReplayBody` solves the same problem, but it is internal to that proxy.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use crate::server::{BoxError, KeptBytes, Share};

/// A longer body is sent only once.
const MAX_RECORDED_BYTES: usize = 64 * 1024;

/// The right to send a body again. The body is copied for as long as this value exists.
pub struct Recording<B>(Arc<Mutex<Shared<B>>>);

/// The body of one attempt: what earlier attempts have read, and then the rest of the source.
pub struct ReplayBody<B> {
    shared: Arc<Mutex<Shared<B>>>,
    attempt: u8,
    /// What earlier attempts have read, until this attempt has yielded it.
    prefix: Bytes,
}

struct Shared<B> {
    source: B,
    /// All that has been read from the source, or `None` if the copy was given up.
    copy: Option<KeptBytes>,
    newest_attempt: u8,
}

impl<B> Recording<B> {
    /// Returns the recording, and the body for the first attempt.
    pub fn start(source: B, share: &Arc<Share>) -> (Self, ReplayBody<B>) {
        let shared = Shared { source, copy: Some(KeptBytes::new(share)), newest_attempt: 0 };
        let shared = Arc::new(Mutex::new(shared));
        let first_attempt = ReplayBody { shared: shared.clone(), attempt: 0, prefix: Bytes::new() };
        (Self(shared), first_attempt)
    }

    /// Returns the body for a new attempt, or `None` if the copy was given up.
    pub fn replay(&self) -> Option<ReplayBody<B>> {
        let mut shared = self.0.lock();
        let prefix = Bytes::copy_from_slice(shared.copy.as_ref()?.as_ref());
        shared.newest_attempt += 1;
        Some(ReplayBody { shared: self.0.clone(), attempt: shared.newest_attempt, prefix })
    }
}

impl<B> Drop for Recording<B> {
    fn drop(&mut self) {
        self.0.lock().copy = None;
    }
}

impl<B> Shared<B> {
    fn record(&mut self, frame: &Result<Frame<Bytes>, BoxError>) {
        if let Some(copy) = &mut self.copy
            && let Ok(frame) = frame
            && let Some(data) = frame.data_ref()
            && copy.append(data, MAX_RECORDED_BYTES).is_ok()
        {
            return;
        }
        self.copy = None;
    }
}

impl<B: Body<Data = Bytes, Error = BoxError> + Unpin> Body for ReplayBody<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if !self.prefix.is_empty() {
            let prefix = std::mem::take(&mut self.prefix);
            return Poll::Ready(Some(Ok(Frame::data(prefix))));
        }
        let mut shared = self.shared.lock();
        if shared.newest_attempt != self.attempt {
            return Poll::Ready(Some(Err("the request is being sent again".into())));
        }
        let frame = ready!(Pin::new(&mut shared.source).poll_frame(context));
        if let Some(frame) = &frame {
            shared.record(frame);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        let shared = self.shared.lock();
        self.prefix.is_empty()
            && shared.newest_attempt == self.attempt
            && shared.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.shared.lock().source.size_hint().exact();
        let total = rest.and_then(|rest| rest.checked_add(self.prefix.len() as u64));
        total.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;

    use super::*;
    use crate::server::{Budget, OutgoingBody};

    fn record(
        chunks: Vec<Bytes>,
        budget: usize,
    ) -> (Recording<OutgoingBody>, ReplayBody<OutgoingBody>) {
        let body = OutgoingBody::Stream(Box::pin(futures_util::stream::iter(chunks)));
        Recording::start(body, &Budget::new(budget).share())
    }

    #[tokio::test]
    async fn a_new_attempt_gets_the_whole_body_and_the_old_attempt_fails() {
        let (recording, mut first) = record(vec!["ab".into(), "cd".into()], 0);
        assert_eq!(first.frame().await.unwrap().unwrap().into_data().unwrap(), "ab");

        let second = recording.replay().unwrap();
        let error = first.frame().await.unwrap().unwrap_err();
        assert_eq!(error.to_string(), "the request is being sent again");
        assert_eq!(second.collect().await.unwrap().to_bytes(), "abcd");
    }

    #[tokio::test]
    async fn a_body_over_the_limit_or_the_budget_is_sent_in_full_but_only_once() {
        for (length, budget, can_replay) in [
            (MAX_RECORDED_BYTES, 1 << 20, true),
            (MAX_RECORDED_BYTES + 1, 1 << 20, false),
            (MAX_RECORDED_BYTES, 0, false),
        ] {
            let (recording, first) = record(vec![vec![7; length].into()], budget);
            assert_eq!(first.collect().await.unwrap().to_bytes().len(), length);
            assert_eq!(recording.replay().is_some(), can_replay);
        }
    }
}
