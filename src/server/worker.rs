//! A worker is one single-threaded runtime, and the state that its connections share.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use tokio::runtime::{self, Handle};

use super::sweeper::Sweeper;
use crate::config::Timeouts;

const MAX_BLOCKING_THREADS: usize = 4;
/// How many tasks a busy worker runs before it makes a system call to look for new I/O events.
const EVENT_INTERVAL: u32 = 251;

pub struct Worker {
    pub sweeper: Arc<Sweeper>,
    pub timeouts: Timeouts,
    pub(super) runtime: Handle,
    connections: AtomicUsize,
    draining: AtomicBool,
    drain_expired: AtomicBool,
}

/// Tells a response that has no end of its own, such as a feed, when the server is shutting down.
pub struct Draining(pub(super) Arc<Worker>);

impl Worker {
    /// Starts a worker on a new thread, which runs until the process ends.
    pub(super) fn on_new_thread(number: usize, timeouts: Timeouts) -> io::Result<Arc<Self>> {
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(MAX_BLOCKING_THREADS)
            .event_interval(EVENT_INTERVAL)
            .build()?;
        let handle = runtime.handle().clone();
        let thread = std::thread::Builder::new().name(format!("worker-{number}"));
        thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        Ok(Self::on_runtime(handle, timeouts))
    }

    pub(super) fn on_runtime(runtime: Handle, timeouts: Timeouts) -> Arc<Self> {
        let sweeper = Arc::<Sweeper>::default();
        runtime.spawn(sweeper.clone().sweep_forever());
        Arc::new(Self {
            sweeper,
            timeouts,
            runtime,
            connections: AtomicUsize::new(0),
            draining: AtomicBool::new(false),
            drain_expired: AtomicBool::new(false),
        })
    }

    pub(super) fn open_connections(&self) -> usize {
        self.connections.load(Relaxed)
    }

    pub(super) fn connection_opened(&self) {
        self.connections.fetch_add(1, Relaxed);
    }

    pub(super) fn connection_closed(&self) {
        self.connections.fetch_sub(1, Relaxed);
    }

    /// From the next sweep on, each connection closes as soon as its open requests have ended.
    pub(super) fn begin_drain(&self) {
        self.draining.store(true, Relaxed);
    }

    pub(super) fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    pub(super) fn expire_drain(&self) {
        self.drain_expired.store(true, Relaxed);
    }

    /// Whether the time for the drain is up, so that every request that is still open must be cut.
    pub fn drain_has_expired(&self) -> bool {
        self.drain_expired.load(Relaxed)
    }
}

impl Draining {
    pub fn has_begun(&self) -> bool {
        self.0.is_draining()
    }
}
