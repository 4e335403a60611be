//! Sizes the window of a client's HTTP/2 connection, which limits all of its uploads together.
//!
//! A window is a promise to buffer. It starts at the protocol's 64 KiB, and follows what the client
//! really sends: it is the bytes that wait in the gate, and some headroom. So a paused upload does
//! not hold up the others, and a thousand quiet streams cost no more than one.
//!
//! Invariants:
//!
//! - All of the window above 64 KiB is reserved before the client hears of it.
//! - A window can't be taken back. When it is to be smaller, its reservation shrinks only as the
//!   client's bytes pass through the gate and are not granted again.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Context;

use atomic_waker::AtomicWaker;

use super::budget::{Reservation, Share};

/// The most that one upload can have waiting.
const STREAM_WINDOW: u32 = 512 * 1024;
/// Every connection starts with this window (RFC 9113, section 6.9.2).
const INITIAL_WINDOW: usize = 65_535;
/// How many uploads on one connection can stall before they hold up the others.
const STALLED_UPLOADS: usize = 32;
const MAX_GROWTH: usize = STALLED_UPLOADS * STREAM_WINDOW as usize;
const MAX_HEADROOM: usize = 2 * STREAM_WINDOW as usize;
/// A new connection gets this headroom at once, if the budget is nearly empty.
const FIRST_HEADROOM: usize = MAX_HEADROOM / 4;
const STEP: usize = 64 * 1024;

/// What the bodies of a connection report to its [`WindowTuner`].
#[derive(Default)]
pub struct UploadWindow {
    waiting: AtomicUsize,
    /// The bytes that have stopped waiting since the window was last tuned.
    released: AtomicUsize,
    /// How far the window is above its initial size.
    growth: AtomicUsize,
    waker: AtomicWaker,
}

/// The connection's task owns this part.
pub struct WindowTuner {
    window: Arc<UploadWindow>,
    reservation: Reservation,
    /// The headroom that the client has earned. It doubles with the bytes that pass through.
    earned: usize,
}

impl UploadWindow {
    pub(super) fn note_received(&self, bytes: usize) {
        self.waiting.fetch_add(bytes, Relaxed);
        self.retune();
    }

    pub(super) fn note_released(&self, bytes: usize) {
        self.waiting.fetch_sub(bytes, Relaxed);
        self.released.fetch_add(bytes, Relaxed);
        self.retune();
    }

    /// Whether the gate keeps the client from sending. A client may wait for room for a whole frame.
    pub fn is_full(&self) -> bool {
        self.waiting.load(Relaxed) > INITIAL_WINDOW + self.growth.load(Relaxed) - STEP / 4
    }

    pub fn retune(&self) {
        self.waker.wake();
    }
}

impl WindowTuner {
    pub fn new(window: Arc<UploadWindow>, share: &Arc<Share>) -> Self {
        let earned = if share.allowance() >= 3 * FIRST_HEADROOM { FIRST_HEADROOM } else { 0 };
        Self { window, reservation: share.reserve_nothing(), earned }
    }

    /// The window of each stream. It is smaller under a small limit, so that a few stalled uploads
    /// can't fill the connection's share.
    pub fn stream_window(share: &Share) -> u32 {
        (share.essential() / STALLED_UPLOADS).clamp(INITIAL_WINDOW, STREAM_WINDOW as usize) as u32
    }

    /// Returns the size that the window must change to, if any. Call this before each poll of the
    /// connection, because h2 grants the released bytes again when it is polled.
    pub fn tune(&mut self, context: &Context<'_>) -> Option<u32> {
        self.window.waker.register(context.waker());
        let released = self.window.released.swap(0, Relaxed);
        self.earned = (self.earned + 2 * released).min(MAX_HEADROOM);
        let promised = self.reservation.bytes().saturating_sub(released);

        let wanted = self.wanted_growth();
        if wanted > self.reservation.bytes() {
            self.reservation.resize(wanted);
        }
        let growth = wanted.min(self.reservation.bytes());
        self.reservation.resize(growth.max(promised));
        let has_changed = self.window.growth.swap(growth, Relaxed) != growth;
        has_changed.then_some((INITIAL_WINDOW + growth) as u32)
    }

    fn wanted_growth(&self) -> usize {
        let waiting = self.window.waiting.load(Relaxed);
        let earned = self.earned + 2 * waiting;
        if earned < STEP {
            return 0;
        }
        // Whatever the allowance is, the other uploads need some room beside the waiting bytes.
        let headroom = earned.min(MAX_HEADROOM).min(self.allowance()).max(STEP / 2);
        ((waiting + headroom) / STEP * STEP).min(MAX_GROWTH)
    }

    fn allowance(&self) -> usize {
        self.reservation.share().allowance()
    }
}
