//! A request while it is being forwarded: its timeouts, and the way a revocation reaches it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Instant;

use atomic_waker::AtomicWaker;
use http::Version;
use parking_lot::Mutex;

use super::upstream::PooledConnection;
use crate::gate::{RequestInfo, ResponseKind};
use crate::policy::denial::Denial;
use crate::server::accept::Worker;
use crate::server::connection::ConnectionGuard;
use crate::server::sweeper::{IdleTimer, Registration, Sweep};
use crate::server::task::Task;

/// Shared by the two directions, and dropped when both are done.
pub struct InFlightRequest {
    pub info: Arc<RequestInfo>,
    pub client_version: Version,
    pub idle_timer: IdleTimer,
    /// The upstream would take more of the request's body, and the client has sent none.
    pub awaits_client: AtomicBool,
    /// The request's body was malformed or cut short.
    pub body_broke: AtomicBool,
    worker: Arc<Worker>,
    answered: AtomicBool,
    streaming: AtomicBool,
    seen: AtomicBool,
    cut: OnceLock<Box<Denial>>,
    wakers: [AtomicWaker; 2],
    lease: Mutex<Option<PooledConnection>>,
    task: Option<Task>,
    _guard: ConnectionGuard,
    _registration: Registration,
}

#[derive(Clone, Copy)]
pub enum Direction {
    ToUpstream,
    ToClient,
}

impl InFlightRequest {
    /// Call from the task that serves the request.
    pub fn start(
        worker: Arc<Worker>,
        info: Arc<RequestInfo>,
        client_version: Version,
        guard: ConnectionGuard,
    ) -> Arc<Self> {
        worker.sweeper.register(|registration| Self {
            streaming: info.grpc.into(),
            info,
            client_version,
            idle_timer: IdleTimer::default(),
            awaits_client: false.into(),
            body_broke: false.into(),
            worker: worker.clone(),
            answered: false.into(),
            seen: false.into(),
            cut: OnceLock::new(),
            wakers: Default::default(),
            lease: Mutex::default(),
            task: Task::current(),
            _guard: guard,
            _registration: registration,
        })
    }

    /// Why the gate has ended this flow, if it has.
    pub fn cut(&self) -> Option<&Denial> {
        self.cut.get().map(Box::as_ref)
    }

    /// Wakes the caller when the flow is cut.
    pub fn poll_cut(&self, direction: Direction, context: &Context<'_>) -> Poll<&Denial> {
        self.wakers[direction as usize].register(context.waker());
        self.cut().map_or(Poll::Pending, Poll::Ready)
    }

    /// Holds the upstream connection until the flow is over.
    pub fn hold(&self, lease: PooledConnection) {
        let earlier = self.lease.lock().replace(lease);
        drop(earlier);
    }

    /// Tells the upstream connection's lease something, if there is one.
    pub fn with_lease(&self, tell: impl FnMut(&PooledConnection)) {
        self.lease.lock().iter().for_each(tell);
    }

    /// The response's head has arrived.
    pub fn answer(&self, kind: ResponseKind) {
        self.answered.store(true, Relaxed);
        self.streaming.fetch_or(kind == ResponseKind::Stream, Relaxed);
        self.idle_timer.end();
    }

    /// The response has been read to its end, so the connection can serve another.
    pub fn finish(&self) {
        self.lease.lock().iter_mut().for_each(PooledConnection::finish);
    }

    fn verdict(&self, now: Instant) -> Result<(), Denial> {
        let (timeouts, answered) = (&self.worker.timeouts, self.answered.load(Relaxed));
        if self.worker.drained.load(Relaxed) {
            return Err(Denial::StateUnavailable("the gate is shutting down"));
        }
        let streaming = self.streaming.load(Relaxed);
        // A gRPC stream may send no head until it has its first message.
        let timeout = if answered || streaming { timeouts.stream_idle } else { timeouts.response };
        if self.idle_timer.length(now) > timeout {
            // On a stream, a client that has nothing to say is not at fault.
            if !answered && !streaming && self.awaits_client.load(Relaxed) {
                return Err(Denial::RequestTimeout);
            }
            if !answered {
                self.with_lease(PooledConnection::distrust);
            }
            return Err(Denial::UpstreamTimeout);
        }
        // At its first round, a flow was checked a moment ago.
        if !self.seen.swap(true, Relaxed) {
            return Ok(());
        }
        self.info.recheck(if streaming { ResponseKind::Stream } else { ResponseKind::Finite })
    }
}

impl Sweep for InFlightRequest {
    fn inspect(&self, now: Instant) {
        if self.cut().is_some() {
            // It has had a round to end with a proper goodbye, so a peer isn't reading.
            self.lease.lock().take().into_iter().for_each(PooledConnection::abort);
            self.task.iter().for_each(Task::abort);
        } else if let Err(denial) = self.verdict(now) {
            // Before the head, the denial becomes an ordinary refusal and is recorded as one.
            if self.answered.load(Relaxed) {
                self.info.closed(&denial);
            }
            self.cut.get_or_init(|| Box::new(denial));
            self.wakers.iter().for_each(AtomicWaker::wake);
        }
    }
}
