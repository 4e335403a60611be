//! Tells the sender of a body when its chunks have been written.
//!
//! hyper and h2 both take chunks long before they can write them, and neither reports how much it
//! holds. Both drop a chunk once it is written, so each chunk reports its own drop.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use atomic_waker::AtomicWaker;
use bytes::Bytes;

/// Small chunks may queue up to this cost, so that they can share one write.
const SMALL_BACKLOG: usize = 4096;
/// About what a queued chunk costs in addition to its bytes.
const CHUNK_OVERHEAD: usize = 256;

/// The chunks of one body that are not written yet.
#[derive(Default)]
pub(super) struct Backlog<T = ()> {
    cost: AtomicUsize,
    waker: AtomicWaker,
    /// This value lives until the last chunk is written. h2 drops chunks while it holds its lock,
    /// so the value must not own a handle to a stream.
    _kept: T,
}

struct Chunk<T> {
    bytes: Bytes,
    backlog: Arc<Backlog<T>>,
}

impl<T: Send + Sync + 'static> Backlog<T> {
    pub fn keeping(kept: T) -> Arc<Self> {
        Arc::new(Self { cost: AtomicUsize::new(0), waker: AtomicWaker::new(), _kept: kept })
    }

    /// Returns the same bytes, which count as waiting until they are dropped.
    pub fn track(self: &Arc<Self>, bytes: Bytes) -> Bytes {
        self.cost.fetch_add(bytes.len() + CHUNK_OVERHEAD, Relaxed);
        Bytes::from_owner(Chunk { bytes, backlog: self.clone() })
    }

    pub fn has_room(&self) -> bool {
        self.cost.load(Relaxed) < SMALL_BACKLOG
    }

    pub fn poll_room(&self, context: &Context<'_>) -> Poll<()> {
        if !self.has_room() {
            self.waker.register(context.waker());
        }
        if self.has_room() { Poll::Ready(()) } else { Poll::Pending }
    }
}

impl<T> AsRef<[u8]> for Chunk<T> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl<T> Drop for Chunk<T> {
    fn drop(&mut self) {
        self.backlog.cost.fetch_sub(self.bytes.len() + CHUNK_OVERHEAD, Relaxed);
        self.backlog.waker.wake();
    }
}
