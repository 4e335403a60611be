//! A client connection's bytes, watched for what hyper doesn't report: the start of a head, and
//! progress in writing.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use http::Version;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::http2_frames::Frames;
use super::sweeper::IdleTimer;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// What a connection is doing, for its timeouts.
#[derive(Default)]
pub struct ConnectionActivity {
    requests: AtomicUsize,
    /// False from the start, and from the first byte of a request, until a head is complete.
    between_heads: AtomicBool,
    /// The last request was an HTTP/1 upload, which may have been answered before its end.
    uploading: AtomicBool,
    closing: AtomicBool,
    head: IdleTimer,
    idle: IdleTimer,
}

pub struct Observed<I, C> {
    io: I,
    connection: Arc<C>,
    protocol: Protocol,
    shut_down: bool,
}

enum Protocol {
    /// With what is still to come of HTTP/2's preface.
    Undecided(&'static [u8]),
    Http1,
    Http2 {
        read: Frames,
        written: Frames,
    },
}

impl ConnectionActivity {
    pub fn request_begins(&self, version: Version, has_body: bool) {
        self.requests.fetch_add(1, Relaxed);
        self.idle.end();
        // In HTTP/2, the next head may have begun already.
        if version != Version::HTTP_2 {
            self.uploading.store(has_body, Relaxed);
            self.between_heads.store(true, Relaxed);
        }
        self.head.end();
    }

    pub fn request_ends(&self) {
        self.requests.fetch_sub(1, Relaxed);
    }

    pub fn idle_for(&self, now: Instant) -> Duration {
        if self.requests.load(Relaxed) > 0 {
            self.idle.end();
        }
        self.idle.length(now)
    }

    pub fn in_head_for(&self, now: Instant) -> Duration {
        if self.between_heads.load(Relaxed) {
            self.head.end();
        }
        self.head.length(now)
    }

    pub fn close(&self) {
        self.closing.store(true, Relaxed);
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(Relaxed)
    }
}

impl<I, C: AsRef<ConnectionActivity>> Observed<I, C> {
    pub fn new(io: I, connection: Arc<C>) -> Self {
        Self { io, connection, protocol: Protocol::Undecided(PREFACE), shut_down: false }
    }

    fn activity(&self) -> &ConnectionActivity {
        (*self.connection).as_ref()
    }

    fn observe(&mut self, mut read: &[u8]) {
        let activity = (*self.connection).as_ref();
        if let Protocol::Undecided(preface) = self.protocol {
            let (start, rest) = read.split_at(read.len().min(preface.len()));
            self.protocol = match preface.strip_prefix(start) {
                None => Protocol::Http1,
                Some([]) => Protocol::Http2 { read: Frames::default(), written: Frames::default() },
                Some(left) => Protocol::Undecided(left),
            };
            read = rest;
        }
        if let Protocol::Http2 { read: frames, .. } = &mut self.protocol {
            frames.follow(read, || activity.head.end());
            activity.between_heads.store(!frames.in_head, Relaxed);
        } else if activity.requests.load(Relaxed) == 0 {
            activity.between_heads.store(false, Relaxed);
        }
    }
}

impl<I: AsyncRead + Unpin, C: AsRef<ConnectionActivity>> AsyncRead for Observed<I, C> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let earlier = buffer.filled().len();
        ready!(Pin::new(&mut self.io).poll_read(context, buffer))?;
        self.observe(&buffer.filled()[earlier..]);
        Poll::Ready(Ok(()))
    }
}

impl<I: AsyncRead + AsyncWrite + Unpin, C: AsRef<ConnectionActivity>> AsyncWrite
    for Observed<I, C>
{
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let length = ready!(Pin::new(&mut self.io).poll_write(context, bytes))?;
        let progress = if let Protocol::Http2 { written, .. } = &mut self.protocol {
            written.follow(&bytes[..length], || ())
        } else {
            // What was read before this response was the rest of its request's body, and not a head.
            self.activity().between_heads.store(true, Relaxed);
            true
        };
        if progress {
            self.activity().idle.end();
        }
        Poll::Ready(Ok(length))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    /// Closing with input unread would reset the connection, and a client that is still uploading
    /// would lose the response (RFC 9112, section 9.6). So the rest is dropped as it comes, for as
    /// long as a head may take.
    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.shut_down {
            ready!(Pin::new(&mut self.io).poll_shutdown(context))?;
            self.shut_down = true;
            self.activity().between_heads.store(false, Relaxed);
        }
        let mut room = [MaybeUninit::uninit(); 16 << 10];
        while self.activity().uploading.load(Relaxed) && !self.activity().is_closing() {
            let mut dropped = ReadBuf::uninit(&mut room);
            let read = ready!(Pin::new(&mut self.io).poll_read(context, &mut dropped));
            if read.is_err() || dropped.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
