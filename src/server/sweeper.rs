//! One round, a few times a second, over everything that a worker has open.
//!
//! It stands in for a timer on every request and a subscription to every change. A request that
//! ends between two rounds pays only for a slot in a list.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slab::Slab;

const ROUND: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Sweeper(Mutex<Slab<Weak<dyn Sweep>>>);

pub trait Sweep: Send + Sync + 'static {
    fn inspect(&self, now: Instant);
}

/// A place on the round, given up when it is dropped.
pub struct Registration {
    sweeper: Arc<Sweeper>,
    slot: usize,
}

/// How long nothing has happened, at the cost of one store each time something does.
#[derive(Default)]
pub struct IdleTimer {
    broken: AtomicBool,
    since: Mutex<Option<Instant>>,
}

impl Sweeper {
    /// `make` keeps the post in what it makes.
    pub fn register<T: Sweep>(self: &Arc<Self>, make: impl FnOnce(Registration) -> T) -> Arc<T> {
        Arc::new_cyclic(|weak: &Weak<T>| {
            let slot = self.0.lock().insert(weak.clone());
            make(Registration { sweeper: self.clone(), slot })
        })
    }

    pub async fn sweep_forever(self: Arc<Self>) {
        loop {
            tokio::time::sleep(ROUND).await;
            let open: Vec<_> =
                self.0.lock().iter().filter_map(|(_, weak)| weak.upgrade()).collect();
            let now = Instant::now();
            for item in open {
                item.inspect(now);
                tokio::task::consume_budget().await;
            }
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.sweeper.0.lock().try_remove(self.slot);
    }
}

impl IdleTimer {
    pub fn end(&self) {
        self.broken.store(true, Relaxed);
    }

    /// Never more than the truth, and at most one round less.
    pub fn length(&self, now: Instant) -> Duration {
        let mut since = self.since.lock();
        if self.broken.swap(false, Relaxed) {
            *since = None;
        }
        now - *since.get_or_insert(now)
    }
}
