//! Counts the memory that is set aside for bodies, and keeps it within `limits.buffered_mib`.
//!
//! Invariants:
//!
//! - The reservations together never exceed the limit, and those of one client connection never
//!   exceed its [`Share`].
//! - Nobody waits for a reservation. Whoever gets none goes on with a smaller buffer, or refuses.
//! - A buffer that only makes a transfer faster stays within [`Share::allowance`], which is a small
//!   part of what is free. So new buffers get smaller as the budget fills.
//! - Such buffers leave a quarter of the budget and half of each share free. That part is for what a
//!   transfer can't do without, such as a window that a stalled upload has not filled.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

const SHARES_IN_BUDGET: usize = 4;
/// However small the limit is, a share has room for the largest body that is kept whole, and for
/// the window through which that body arrives.
const MIN_SHARE: usize = 1280 * 1024;
const ALLOWANCES_IN_BUDGET: usize = 96;
const ALLOWANCES_IN_SHARE: usize = 16;

/// All workers share one budget.
pub struct Budget(Counter);

/// The part of the budget that the requests of one client connection may reserve.
pub struct Share {
    budget: Arc<Budget>,
    own: Counter,
}

/// Bytes of the budget, which go back to it when this value is dropped.
pub struct Reservation {
    share: Arc<Share>,
    bytes: usize,
}

struct Counter {
    limit: usize,
    used: AtomicUsize,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self(Counter::new(limit)))
    }

    pub fn reserved(&self) -> usize {
        self.0.used.load(Relaxed)
    }

    pub fn share(self: &Arc<Self>) -> Arc<Share> {
        let limit = (self.0.limit / SHARES_IN_BUDGET).max(MIN_SHARE);
        Arc::new(Share { budget: self.clone(), own: Counter::new(limit) })
    }
}

impl Share {
    /// The largest buffer that one transfer should have at the moment.
    pub fn allowance(&self) -> usize {
        let all = &self.budget.0;
        let in_budget = all.free().saturating_sub(all.limit / 4);
        let in_share = self.own.free().saturating_sub(self.essential());
        (in_budget / ALLOWANCES_IN_BUDGET).min(in_share / ALLOWANCES_IN_SHARE)
    }

    /// The part of this share that no allowance takes.
    pub fn essential(&self) -> usize {
        self.own.limit / 2
    }

    pub fn reserve(self: &Arc<Self>, bytes: usize) -> Option<Reservation> {
        let mut reservation = self.reserve_nothing();
        reservation.resize(bytes).then_some(reservation)
    }

    pub fn reserve_nothing(self: &Arc<Self>) -> Reservation {
        Reservation { share: self.clone(), bytes: 0 }
    }

    fn take(&self, bytes: usize) -> bool {
        if !self.own.take(bytes) {
            return false;
        }
        let is_taken = self.budget.0.take(bytes);
        if !is_taken {
            self.own.give_back(bytes);
        }
        is_taken
    }

    fn give_back(&self, bytes: usize) {
        self.own.give_back(bytes);
        self.budget.0.give_back(bytes);
    }
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn share(&self) -> &Share {
        &self.share
    }

    /// Returns false, and changes nothing, if there is no room to grow.
    pub fn resize(&mut self, bytes: usize) -> bool {
        if bytes < self.bytes {
            self.share.give_back(self.bytes - bytes);
        } else if bytes > self.bytes && !self.share.take(bytes - self.bytes) {
            return false;
        }
        self.bytes = bytes;
        true
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

impl Counter {
    fn new(limit: usize) -> Self {
        Self { limit, used: AtomicUsize::new(0) }
    }

    fn free(&self) -> usize {
        self.limit - self.used.load(Relaxed)
    }

    fn take(&self, bytes: usize) -> bool {
        let add = |used| (bytes <= self.limit - used).then(|| used + bytes);
        self.used.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    fn give_back(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn a_share_is_a_quarter_and_all_shares_stay_within_the_limit() {
        let budget = Budget::new(16 * MIB);
        let late = budget.share();
        assert!(late.reserve(4 * MIB + 1).is_none());
        let mut full: Vec<_> = (0..4).map(|_| budget.share().reserve(4 * MIB).unwrap()).collect();
        assert!(late.reserve(1).is_none());
        assert_eq!((budget.reserved(), late.allowance()), (16 * MIB, 0));

        full.pop();
        assert_eq!(late.allowance(), 0);
        // The failed attempts have left nothing behind in the share.
        assert_eq!(late.reserve(4 * MIB).unwrap().bytes(), 4 * MIB);
        full.pop();
        assert_eq!(late.allowance(), 4 * MIB / 96);
        drop(full);
        assert_eq!(budget.reserved(), 0);
    }
}
