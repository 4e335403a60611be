//! The state of a request while it is forwarded: its timeouts, and the way a revocation reaches it.
//!
//! On each sweep, a request checks its timeouts and runs the gate's checks again. If one of those
//! fails, the request is *cut*, in two steps:
//!
//! 1. The sweep stores the reason and wakes both directions. Each direction then ends in the way
//!    that its protocol allows: with a refusal, gRPC trailers, a WebSocket close frame or an error.
//! 2. If the request still exists at the next sweep, a peer is not reading. That sweep ends the
//!    request at the upstream, and aborts the task that serves the client.
//!
//! Invariants:
//!
//! - A request is cut at most once, and the reason never changes.
//! - The upstream connection is held until both directions are done. So the connection does not go
//!   back to the pool while an upload is still using it, even after an early response.
//! - The client connection counts as busy for just as long.
//! - The audit log gets one line for a cut. Before the response's head, the cut becomes an ordinary
//!   refusal. After the head, the sweep records a closed stream.
//! - A request that ends between two sweeps sets no timer, and is not checked again.
//!
//! A tower timeout layer cannot do this job, because a layer is done once it returns the head of
//! the response, and a stream can go on for hours after that.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Instant;

use atomic_waker::AtomicWaker;
use http::Version;
use parking_lot::Mutex;

use super::body_rate::BodyRate;
use super::upstream::{EndCause, PooledConnection};
use crate::gate::{RequestInfo, ResponseKind};
use crate::policy::denial::Denial;
use crate::server::{
    BoxError, ConnectionGuard, IdleTimer, ReadLimit, Registration, Sweep, Task, Worker,
    describe_http_error,
};

/// Writes a `debug` line with the fields that identify a forwarded request.
macro_rules! debug_request {
    ($in_flight:expr, $($rest:tt)+) => {
        tracing::debug!(
            listener = $in_flight.client.listener(),
            peer = %$in_flight.client.peer(),
            request_id = $in_flight.info.id.for_log(),
            $($rest)+
        )
    };
}
pub(super) use debug_request;

/// The two directions of a request share this state, and it is dropped when both are done.
pub struct InFlightRequest {
    pub info: Arc<RequestInfo>,
    pub client_version: Version,
    /// Measures the time since anything moved in either direction.
    idle_timer: IdleTimer,
    /// The upstream would take more of the request's body, but the client has sent no more.
    awaiting_client: AtomicBool,
    body_rate: BodyRate,
    /// The request's body was malformed, or ended too soon.
    request_body_broke: AtomicBool,
    worker: Arc<Worker>,
    /// This is empty until the head of the response has arrived.
    response: OnceLock<ResponseType>,
    was_swept: AtomicBool,
    /// The denial is boxed, because it is large and few requests are cut.
    cut_reason: OnceLock<Box<Denial>>,
    /// One waker for each [`Direction`].
    wakers: [AtomicWaker; 2],
    upstream: Mutex<Option<PooledConnection>>,
    task: Option<Task>,
    pub client: ConnectionGuard,
    _registration: Registration,
}

#[derive(Clone, Copy)]
pub enum Direction {
    ToUpstream,
    ToClient,
}

/// What the head of the upstream's response says about the rest of the request.
#[derive(Clone, Copy)]
pub enum ResponseType {
    Finite,
    /// The response has no end of its own.
    Events,
    /// Neither direction has an end of its own, as in gRPC, Connect and WebSocket.
    TwoWay,
}

impl InFlightRequest {
    /// Call this from the task that serves the request, because a cut may have to abort that task.
    pub fn start(
        worker: &Arc<Worker>,
        info: Arc<RequestInfo>,
        client_version: Version,
        client: ConnectionGuard,
    ) -> Arc<Self> {
        worker.sweeper.register(|registration| Self {
            info,
            client_version,
            idle_timer: IdleTimer::default(),
            awaiting_client: AtomicBool::new(false),
            body_rate: BodyRate::default(),
            request_body_broke: AtomicBool::new(false),
            worker: worker.clone(),
            response: OnceLock::new(),
            was_swept: AtomicBool::new(false),
            cut_reason: OnceLock::new(),
            wakers: Default::default(),
            upstream: Mutex::default(),
            task: Task::current(),
            client,
            _registration: registration,
        })
    }

    /// Returns `None` unless the gate has cut this request.
    pub fn cut_reason(&self) -> Option<&Denial> {
        self.cut_reason.get().map(Box::as_ref)
    }

    /// Is ready once the request is cut. Only the last caller for each direction is woken.
    pub fn poll_cut(&self, direction: Direction, context: &Context<'_>) -> Poll<&Denial> {
        self.wakers[direction as usize].register(context.waker());
        self.cut_reason().map_or(Poll::Pending, Poll::Ready)
    }

    /// Holds `connection` until the request is over, and releases that of an earlier attempt.
    pub fn hold_upstream(&self, connection: PooledConnection) {
        let earlier = self.upstream.lock().replace(connection);
        // Releasing a connection locks the pool, so that is done after this lock is released.
        drop(earlier);
    }

    /// Call this when nobody waits for the response any more. hyper would keep the connection, and
    /// with it the request's body, until the upstream has read what was written.
    pub fn abandon(&self) {
        let connection = self.upstream.lock().take();
        if let Some(connection) = connection {
            connection.stop_upload();
        }
    }

    /// Calls `action` with the upstream connection, if the request has one.
    pub fn with_upstream(&self, action: impl FnOnce(&mut PooledConnection)) {
        if let Some(connection) = &mut *self.upstream.lock() {
            action(connection);
        }
    }

    /// Notes that bytes moved in one of the directions, which restarts the request's timeout.
    pub fn note_progress(&self) {
        self.idle_timer.reset();
    }

    /// Notes a chunk of a body. After a large chunk, its connection may read more at a time.
    pub fn note_chunk(&self, direction: Direction, bytes: usize) {
        let is_large = ReadLimit::is_large(bytes);
        match direction {
            Direction::ToUpstream => {
                self.body_rate.note_received(bytes);
                if is_large {
                    self.client.widen_reads(bytes);
                }
            }
            Direction::ToClient => {
                if is_large {
                    self.with_upstream(|upstream| upstream.widen_reads(bytes, self.client.share()));
                }
            }
        }
    }

    pub fn set_awaiting_client(&self, is_awaiting: bool) {
        self.awaiting_client.store(is_awaiting, Relaxed);
    }

    pub fn note_broken_request_body(&self, error: &BoxError) {
        self.request_body_broke.store(true, Relaxed);
        debug_request!(
            self,
            cause = describe_http_error(&**error),
            "the client broke off a request"
        );
    }

    pub fn request_body_broke(&self) -> bool {
        self.request_body_broke.load(Relaxed)
    }

    /// Call this when the head of the response has arrived.
    pub fn response_begins(&self, response: ResponseType) {
        self.response.get_or_init(|| response);
        self.idle_timer.reset();
    }

    /// Call this when the response has been read to its end. The connection can then be reused.
    pub fn response_ends(&self) {
        self.with_upstream(PooledConnection::mark_reusable);
    }

    pub fn note_broken_response(&self, error: &BoxError) {
        self.with_upstream(|connection| connection.note_error(error));
        debug_request!(
            self,
            cause = describe_http_error(&**error),
            "an upstream response broke off"
        );
    }

    /// Notes for the log that both connections now belong to a WebSocket tunnel.
    pub fn note_upgrade(&self) {
        self.client.note_upgrade();
        self.with_upstream(|connection| connection.note_unfinished(EndCause::Upgraded));
    }

    /// Returns the reason to cut the request, if there is one.
    fn check(&self, now: Instant) -> Result<(), Denial> {
        if self.worker.drain_has_expired() {
            return Err(Denial::StateUnavailable("the gate is shutting down"));
        }
        let kind = match self.response.get() {
            Some(ResponseType::Events | ResponseType::TwoWay) => ResponseKind::Stream,
            Some(ResponseType::Finite) | None if self.info.grpc => ResponseKind::Stream,
            Some(ResponseType::Finite) | None => ResponseKind::Finite,
        };
        self.check_timeout(kind, now)?;
        self.check_body_rate(now)?;
        // At its first sweep, a request has passed the gate's checks only a moment ago.
        let was_swept = self.was_swept.swap(true, Relaxed);
        if was_swept { self.info.recheck(kind) } else { Ok(()) }
    }

    fn check_timeout(&self, kind: ResponseKind, now: Instant) -> Result<(), Denial> {
        let timeouts = &self.worker.timeouts;
        let response_began = self.response.get().is_some();
        // A gRPC stream may send no head until it has its first message.
        let head_is_due = !response_began && kind == ResponseKind::Finite;
        let timeout = if head_is_due { timeouts.response } else { timeouts.stream_idle };
        if self.idle_timer.elapsed(now) <= timeout {
            return Ok(());
        }
        // Only a finite request blames the client. On a stream, a client may have nothing to say.
        if head_is_due && self.is_awaiting_client() {
            return Err(Denial::RequestTimeout);
        }
        if !response_began {
            self.with_upstream(|connection| connection.retire(EndCause::Unresponsive));
        }
        Err(Denial::UpstreamTimeout)
    }

    fn is_awaiting_client(&self) -> bool {
        self.awaiting_client.load(Relaxed) && !self.client.upload_window_is_full()
    }

    fn check_body_rate(&self, now: Instant) -> Result<(), Denial> {
        let is_waiting = self.is_awaiting_client() && !self.client_may_be_quiet();
        if self.body_rate.is_too_slow(self.worker.timeouts.min_body_rate, is_waiting, now) {
            return Err(Denial::RequestTimeout);
        }
        Ok(())
    }

    /// Whether the request is a stream on which the client sends only when it has something to say.
    ///
    /// Any client can call its request gRPC, so the upstream's response decides. A gRPC server may
    /// send no head until the client is done. Until then the claim counts only from a client with
    /// a token, and only where gRPC can work.
    fn client_may_be_quiet(&self) -> bool {
        match self.response.get() {
            Some(ResponseType::TwoWay) => true,
            Some(ResponseType::Finite | ResponseType::Events) => false,
            None => {
                self.info.grpc
                    && self.info.has_token()
                    && self.client_version == Version::HTTP_2
                    && self.upstream.lock().as_ref().is_some_and(PooledConnection::is_http2)
            }
        }
    }

    fn cut(&self, denial: Denial) {
        let response_began = self.response.get().is_some();
        debug_request!(
            self,
            cause = denial.code().name(),
            detail = %denial,
            response_began,
            "the gate cut a request"
        );
        // Before the head, the denial becomes an ordinary refusal and is recorded as one.
        if response_began {
            self.info.record_stream_closed(&denial);
        }
        self.with_upstream(|connection| connection.note_unfinished(EndCause::RequestCut));
        self.cut_reason.get_or_init(|| Box::new(denial));
        for waker in &self.wakers {
            waker.wake();
        }
    }

    fn abort(&self, denial: &Denial) {
        if let Some(connection) = self.upstream.lock().take() {
            debug_request!(
                self,
                cause = denial.code().name(),
                "the sweeper aborted a cut request that did not end"
            );
            connection.abort();
        }
        if let Some(task) = &self.task {
            task.abort();
        }
    }
}

impl Sweep for InFlightRequest {
    fn sweep(&self, now: Instant) {
        if let Some(denial) = self.cut_reason() {
            self.abort(denial);
        } else if let Err(denial) = self.check(now) {
            self.cut(denial);
        }
    }
}
