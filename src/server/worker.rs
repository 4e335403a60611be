//! A worker is one single-threaded runtime, and the state that its connections share.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};

use tokio::runtime::{self, Handle};

use super::flow::Budget;
use super::streams::StreamLimit;
use super::sweeper::Sweeper;
use crate::config::{Limits, Timeouts};

const MAX_BLOCKING_THREADS: usize = 4;
/// How many tasks a busy worker runs before it makes a system call to look for new I/O events.
const EVENT_INTERVAL: u32 = 251;

pub struct Worker {
    pub sweeper: Arc<Sweeper>,
    pub timeouts: Timeouts,
    pub(super) capacity: Capacity,
    pub(super) runtime: Handle,
    connections: AtomicUsize,
    phase: AtomicU8,
}

/// The limits that several workers share.
#[derive(Clone)]
pub(super) struct Capacity {
    pub budget: Arc<Budget>,
    pub streams: Arc<StreamLimit>,
}

/// The steps of a shutdown, in their order. What holds in one phase also holds in the later ones.
#[derive(Clone, Copy)]
pub(super) enum Phase {
    Serving,
    /// The signal has arrived. Clients are told not to use their connections again.
    Stopping,
    /// The listeners are closed.
    Draining,
    /// Clients have stopped using up their idle HTTP/1 connections, so the server closes those.
    ClosingIdle,
    /// The time for the drain is up.
    Expired,
}

/// Tells a response that has no end of its own, such as a feed, when the server is shutting down.
pub struct Draining(pub(super) Arc<Worker>);

impl Capacity {
    pub fn new(limits: &Limits) -> Self {
        Self {
            budget: Budget::new(limits.buffered_bytes),
            streams: StreamLimit::new(limits.streams),
        }
    }
}

impl Worker {
    /// Starts a worker on a new thread, which runs until the process ends.
    pub(super) fn on_new_thread(
        number: usize,
        timeouts: Timeouts,
        capacity: Capacity,
    ) -> io::Result<Arc<Self>> {
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(MAX_BLOCKING_THREADS)
            .event_interval(EVENT_INTERVAL)
            .build()?;
        let handle = runtime.handle().clone();
        let thread = std::thread::Builder::new().name(format!("worker-{number}"));
        thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        Ok(Self::on_runtime(handle, timeouts, capacity))
    }

    pub(super) fn on_runtime(runtime: Handle, timeouts: Timeouts, capacity: Capacity) -> Arc<Self> {
        let sweeper = Arc::<Sweeper>::default();
        runtime.spawn(sweeper.clone().sweep_forever());
        Arc::new(Self {
            sweeper,
            timeouts,
            capacity,
            runtime,
            connections: AtomicUsize::new(0),
            phase: AtomicU8::new(Phase::Serving as u8),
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

    pub(super) fn enter(&self, phase: Phase) {
        self.phase.store(phase as u8, Relaxed);
    }

    pub(super) fn has_reached(&self, phase: Phase) -> bool {
        self.phase.load(Relaxed) >= phase as u8
    }

    /// Whether the time for the drain is up, so that every request that is still open must be cut.
    pub fn drain_has_expired(&self) -> bool {
        self.has_reached(Phase::Expired)
    }
}

impl Draining {
    pub fn has_begun(&self) -> bool {
        self.0.has_reached(Phase::Draining)
    }
}
