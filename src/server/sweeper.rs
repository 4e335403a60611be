//! Visits everything that a worker has open, five times a second.
//!
//! Client connections, forwarded requests and the upstream pool each register with their worker's
//! [`Sweeper`]. On each sweep they check their own timeouts, and a request checks its token again.
//!
//! The usual way is a tokio timer for each timeout, and a subscription to changes for each request.
//! Every request would pay for those. Here, a request that ends between two sweeps pays only for a
//! slot in a list. In exchange, a timeout can fire up to two sweeps late.
//!
//! Invariants:
//!
//! - The list holds weak references, so it keeps an item alive only during a sweep.
//! - The list is not locked while an item is swept or dropped. An item may therefore drop other
//!   items, whose registrations lock the list.
//! - A long sweep yields to the runtime, so it does not stall the worker's requests.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slab::Slab;

const SWEEP_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Sweeper {
    items: Mutex<Slab<Weak<dyn Sweep>>>,
}

pub trait Sweep: Send + Sync + 'static {
    /// Runs on the worker's thread once in each sweep, so it must not block.
    fn sweep(&self, now: Instant);
}

/// An item's slot in the sweeper's list. Dropping the registration frees the slot.
pub struct Registration {
    sweeper: Arc<Sweeper>,
    slot: usize,
}

/// Measures how long nothing has happened.
///
/// The code that sees something happen calls [`Self::reset`], which is one atomic store. Only the
/// sweeper reads the clock, and passes the time to [`Self::elapsed`].
#[derive(Default)]
pub struct IdleTimer {
    was_reset: AtomicBool,
    idle_since: Mutex<Option<Instant>>,
}

impl Sweeper {
    /// Adds the item that `make` returns. The item must keep its registration in one of its fields.
    pub fn register<T: Sweep>(self: &Arc<Self>, make: impl FnOnce(Registration) -> T) -> Arc<T> {
        Arc::new_cyclic(|weak: &Weak<T>| {
            let slot = self.items.lock().insert(weak.clone());
            make(Registration { sweeper: self.clone(), slot })
        })
    }

    pub(super) async fn sweep_forever(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let items: Vec<_> =
                self.items.lock().iter().filter_map(|(_, item)| item.upgrade()).collect();
            let now = Instant::now();
            for item in items {
                item.sweep(now);
                tokio::task::consume_budget().await;
            }
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.sweeper.items.lock().try_remove(self.slot);
    }
}

impl IdleTimer {
    pub fn reset(&self) {
        self.was_reset.store(true, Relaxed);
    }

    /// The time since the first call of this method after the last reset. If each sweep calls it,
    /// the result is at most one sweep less than the time since the reset.
    pub fn elapsed(&self, now: Instant) -> Duration {
        let mut idle_since = self.idle_since.lock();
        if self.was_reset.swap(false, Relaxed) {
            *idle_since = None;
        }
        now - *idle_since.get_or_insert(now)
    }
}
