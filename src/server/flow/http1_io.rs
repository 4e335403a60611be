//! Limits how much hyper reads at a time from an HTTP/1 connection.
//!
//! hyper doubles its read buffer whenever a read fills it, and never frees it. Its own maximum is
//! also the largest head, and can't change once the connection is open. So each read is cut one
//! byte short of the size that the buffer may have, and hyper sees no reason to grow the buffer.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::budget::{Reservation, Share};

/// This is the size of hyper's first buffer.
const MIN_READ: usize = 8 * 1024;
const MAX_READ: usize = 128 * 1024;
/// hyper fills one buffer while the buffer before it is being written.
const BUFFERS: usize = 2;
const SMALL_WRITE: usize = 2048;

/// The size of one connection's reads. It grows, and is reserved, until the connection is parked.
pub struct ReadLimit {
    size: AtomicUsize,
    reservations: Mutex<Vec<Reservation>>,
}

/// Use this with hyper's `writev(true)`. Otherwise hyper copies chunks to a buffer of its own.
pub struct Http1Io<I> {
    io: I,
    limit: Arc<ReadLimit>,
}

impl Default for ReadLimit {
    fn default() -> Self {
        Self { size: AtomicUsize::new(MIN_READ), reservations: Mutex::default() }
    }
}

impl ReadLimit {
    /// Whether a chunk of this length can be a reason to widen any limit.
    pub fn is_large(chunk_bytes: usize) -> bool {
        chunk_bytes > MIN_READ / 2
    }

    /// Gives the reserved room back. Call this once hyper's buffer is freed.
    pub fn reset(&self) {
        self.size.store(MIN_READ, Relaxed);
        self.reservations.lock().clear();
    }

    /// Doubles the limit, if this chunk took most of a read and `share` has room.
    pub fn widen(&self, chunk_bytes: usize, share: &Arc<Share>) {
        let size = self.size.load(Relaxed);
        if chunk_bytes > size / 2
            && size < MAX_READ
            && 2 * size * BUFFERS <= share.allowance()
            && let Some(reservation) = share.reserve(size * BUFFERS)
        {
            self.reservations.lock().push(reservation);
            self.size.store(2 * size, Relaxed);
        }
    }
}

impl<I> Http1Io<I> {
    pub fn new(io: I, limit: Arc<ReadLimit>) -> Self {
        Self { io, limit }
    }

    pub fn into_inner(self) -> I {
        self.io
    }
}

impl<I: AsyncRead + Unpin> AsyncRead for Http1Io<I> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let most = self.limit.size.load(Relaxed) - 1;
        Pin::new(&mut (&mut self.io).take(most as u64)).poll_read(context, buffer)
    }
}

impl<I: AsyncWrite + Unpin> AsyncWrite for Http1Io<I> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(context, bytes)
    }

    /// A plain write costs the kernel less than a vectored one, so a small message is joined first.
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [only] = slices {
            return self.poll_write(context, only);
        }
        if slices.iter().map(|slice| slice.len()).sum::<usize>() > SMALL_WRITE {
            return Pin::new(&mut self.io).poll_write_vectored(context, slices);
        }
        let mut joined = SmallVec::<[u8; SMALL_WRITE]>::new();
        for slice in slices {
            joined.extend_from_slice(slice);
        }
        self.poll_write(context, &joined)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}
