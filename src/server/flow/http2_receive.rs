//! Receives the body of an HTTP/2 stream, so that its window really limits its memory.
//!
//! hyper opens the window again as soon as it hands out a chunk, and leaves the other frames in h2.
//! There each frame has an entry of its own, and keeps the whole buffer that it was read into. So
//! small frames cost many times their window.
//!
//! Invariants:
//!
//! - Frames are copied out of h2 as they arrive, whether or not anybody reads the body.
//! - The window opens again for a chunk only when the reader asks for the next one.
//! - All data that arrived before an error or the trailers is read first. The exception is an upload
//!   that its client has cancelled, whose bytes would keep a part of the connection's window.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Bytes, BytesMut};
use h2::RecvStream;
use http::HeaderMap;
use http_body::Frame;
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::upload_window::UploadWindow;

/// Frames are joined to chunks of up to this size.
const MAX_CHUNK: usize = 64 * 1024;

pub(super) struct Http2Body {
    queue: Arc<Mutex<Queue>>,
    /// The task that fills the queue. A body that arrived together with its head needs none.
    task: Option<AbortHandle>,
}

struct Queue {
    stream: RecvStream,
    /// The window of a client's connection. An upstream's connection has room for all streams.
    window: Option<Arc<UploadWindow>>,
    chunks: VecDeque<BytesMut>,
    /// The length of the chunk that the reader took last.
    taken: usize,
    /// How the stream ended. Reading an error or the trailers leaves `Ok(None)` here.
    end: Option<Result<Option<HeaderMap>, h2::Error>>,
    reader: Option<Waker>,
}

impl Http2Body {
    pub fn start(stream: RecvStream, window: Option<Arc<UploadWindow>>) -> Self {
        let mut queue =
            Queue { stream, window, chunks: VecDeque::new(), taken: 0, end: None, reader: None };
        let has_ended = queue.poll_fill(&mut Context::from_waker(Waker::noop())).is_ready();
        let queue = Arc::new(Mutex::new(queue));
        let task = (!has_ended).then(|| {
            let queue = queue.clone();
            tokio::spawn(poll_fn(move |context| queue.lock().poll_fill(context))).abort_handle()
        });
        Self { queue, task }
    }

    pub fn poll_frame(
        &self,
        context: &Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let mut queue = self.queue.lock();
        let written = std::mem::take(&mut queue.taken);
        queue.release(written);
        if let Some(chunk) = queue.chunks.pop_front() {
            queue.taken = chunk.len();
            return Poll::Ready(Some(Ok(Frame::data(chunk.freeze()))));
        }
        let Some(end) = &mut queue.end else {
            queue.reader = Some(context.waker().clone());
            return Poll::Pending;
        };
        let trailers = std::mem::replace(end, Ok(None));
        Poll::Ready(trailers.map(|trailers| trailers.map(Frame::trailers)).transpose())
    }

    pub fn is_end_stream(&self) -> bool {
        let queue = self.queue.lock();
        queue.chunks.is_empty() && matches!(queue.end, Some(Ok(None)))
    }
}

impl Drop for Http2Body {
    fn drop(&mut self) {
        if let Some(task) = &self.task {
            task.abort();
        }
    }
}

impl Queue {
    /// Is ready when the stream has ended.
    fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let polled = self.poll_until_end(context).map(|end| self.end = Some(end));
        if self.window.is_some() && matches!(self.end, Some(Err(_))) {
            self.discard();
        }
        if (polled.is_ready() || !self.chunks.is_empty())
            && let Some(reader) = self.reader.take()
        {
            reader.wake();
        }
        polled
    }

    fn poll_until_end(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Option<HeaderMap>, h2::Error>> {
        while let Some(data) = ready!(self.stream.poll_data(context)) {
            self.push(&data?);
        }
        self.stream.poll_trailers(context)
    }

    fn push(&mut self, data: &[u8]) {
        match self.chunks.back_mut() {
            Some(last) if last.len() + data.len() <= MAX_CHUNK => last.extend_from_slice(data),
            _ if data.is_empty() => {}
            _ => self.chunks.push_back(data.into()),
        }
        if let Some(window) = &self.window {
            window.note_received(data.len());
        }
    }

    fn discard(&mut self) {
        let queued: usize = self.chunks.drain(..).map(|chunk| chunk.len()).sum();
        let taken = std::mem::take(&mut self.taken);
        self.release(taken + queued);
    }

    fn release(&mut self, bytes: usize) {
        if bytes == 0 {
            return;
        }
        // This fails only if h2 has released the bytes itself, because the stream was reset.
        let _ = self.stream.flow_control().release_capacity(bytes);
        if let Some(window) = &self.window {
            window.note_released(bytes);
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.discard();
    }
}
