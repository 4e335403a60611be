//! The state of one client connection, and the timeouts that end it.
//!
//! The sweeper ends a connection in one of two ways. At the idle timeout and in a drain, it asks
//! hyper for a graceful shutdown, which lets the open requests finish. If a TLS handshake or a
//! request head is too slow, or if an idle connection ignores the shutdown, it aborts the task.
//!
//! Invariants:
//!
//! - A connection counts towards `limits.connections` until its task has ended and its last
//!   [`ConnectionGuard`] is dropped. So a WebSocket tunnel counts too, and a drain waits for it.
//! - A connection is never idle while one of its guards exists.
//! - Each connection logs its end exactly once, when it leaves the count.
//!
//! hyper's own timeout for a head covers only HTTP/1, and it sets a timer for every request. hyper
//! has no idle timeout for HTTP/2.

use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::{Duration, Instant};

use http::{HeaderValue, Version};
use parking_lot::Mutex;

use super::activity::ConnectionActivity;
use super::ending::{Cause, Ending, Stage};
use super::flow::{ReadLimit, Share, UploadWindow};
use super::streams::{ConnectionStreams, StreamSlot, Waste};
use super::sweeper::{Registration, Sweep};
use super::task::Task;
use super::worker::{Draining, Phase, Worker};

/// How long a drain leaves an HTTP/1 connection open after a response. If that response began
/// before the signal, it did not say `Connection: close`, and a busy proxy sends the next request.
const DRAIN_IDLE_GRACE: Duration = Duration::from_millis(400);
/// How long a drain waits for a head that has begun, or for the first head of a new connection.
const DRAIN_HEAD_GRACE: Duration = Duration::from_secs(2);

/// How long an HTTP/1 connection is idle before its buffers are freed.
const PARK_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Connection {
    worker: Arc<Worker>,
    listener: &'static str,
    pub peer: SocketAddr,
    /// The peer's IP address as text. It is formatted once, and not for every request.
    peer_address: HeaderValue,
    pub activity: ConnectionActivity,
    pub share: Arc<Share>,
    /// Only an HTTP/1 connection uses this.
    pub read_limit: Arc<ReadLimit>,
    /// Only an HTTP/2 connection uses this, and `streams`.
    pub upload_window: Arc<UploadWindow>,
    pub streams: Arc<ConnectionStreams>,
    opened_while_stopping: bool,
    /// Whether the sweeper has asked for a graceful shutdown.
    closing: AtomicBool,
    waker: OnceLock<Waker>,
    pub task: Task,
    ending: Mutex<Ending>,
    _registration: Registration,
}

/// Stands for one open request. While the guard exists, its connection is not idle and stays in
/// the count of open connections.
pub struct ConnectionGuard {
    connection: Arc<Connection>,
    admission: Admission,
}

/// How a request stands towards `limits.streams`.
pub(super) enum Admission {
    Http1,
    Http2 { _slot: Arc<StreamSlot> },
    OverLimit,
}

impl Connection {
    pub fn open(worker: &Arc<Worker>, listener: &'static str, peer: SocketAddr) -> Arc<Self> {
        worker.connection_opened();
        let peer_address = HeaderValue::try_from(peer.ip().to_string())
            .unwrap_or(HeaderValue::from_static("unknown"));
        worker.sweeper.register(|registration| Self {
            worker: worker.clone(),
            listener,
            peer,
            peer_address,
            activity: ConnectionActivity::default(),
            share: worker.capacity.budget.share(),
            read_limit: Arc::default(),
            upload_window: Arc::default(),
            streams: worker.capacity.streams.for_connection(),
            opened_while_stopping: worker.has_reached(Phase::Stopping),
            closing: AtomicBool::new(false),
            waker: OnceLock::new(),
            task: Task::default(),
            ending: Mutex::default(),
            _registration: registration,
        })
    }

    pub fn enter(&self, stage: Stage) {
        self.ending.lock().enter(stage);
    }

    /// Call this when the head of a request is complete.
    pub fn begin_request(
        self: &Arc<Self>,
        version: Version,
        has_body: bool,
        admission: Admission,
    ) -> ConnectionGuard {
        self.activity.request_begins(version, has_body);
        ConnectionGuard { connection: self.clone(), admission }
    }

    /// Has `waker` woken whenever the sweeper asks the connection to close or to park.
    pub fn set_waker(&self, waker: &Waker) {
        self.waker.get_or_init(|| waker.clone());
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(Relaxed)
    }

    pub fn server_is_stopping(&self) -> bool {
        self.worker.has_reached(Phase::Stopping)
    }

    /// Notes for the log that a response says `Connection: close` because the server is stopping.
    pub fn note_last_response(&self) {
        self.ending.lock().note_close(Cause::Drain);
    }

    /// Whether a stopping server can close this connection without failing a request.
    fn is_due_to_drain(&self, idle_for: Duration, in_head_for: Duration) -> bool {
        if self.activity.is_http2() {
            // GOAWAY loses no request, so it goes out early. A client that has come back during the
            // delay has nowhere else to go yet, and would only reconnect again.
            let from = if self.opened_while_stopping { Phase::Draining } else { Phase::Stopping };
            return self.worker.has_reached(from);
        }
        let is_unused = if self.activity.is_in_head() {
            in_head_for >= DRAIN_HEAD_GRACE
        } else {
            idle_for >= DRAIN_IDLE_GRACE
        };
        self.worker.drain_has_expired()
            || (is_unused && self.worker.has_reached(Phase::ClosingIdle))
    }

    fn sweep_http2(&self) {
        // The budget may have room again.
        if self.upload_window.is_full() {
            self.upload_window.retune();
        }
        match self.streams.waste() {
            Waste::None => {}
            // A client that reads has had one sweep to take its responses and the GOAWAY.
            Waste::Severe if self.is_closing() => self.abort(Cause::UnusedStreams),
            Waste::Room | Waste::Severe => self.close_gracefully(Cause::UnusedStreams),
        }
    }

    fn close_gracefully(&self, cause: Cause) {
        self.ending.lock().note_close(cause);
        if !self.closing.swap(true, Relaxed) {
            self.wake();
        }
    }

    fn wake(&self) {
        if let Some(waker) = self.waker.get() {
            waker.wake_by_ref();
        }
    }

    pub fn abort(&self, cause: Cause) {
        self.ending.lock().note_final(cause);
        self.task.abort();
    }
}

impl Sweep for Connection {
    fn sweep(&self, now: Instant) {
        if self.activity.is_http2() {
            self.sweep_http2();
        }
        let timeouts = &self.worker.timeouts;
        let idle_for = self.activity.idle_for(now);
        let in_head_for = self.activity.in_head_for(now);
        if in_head_for > timeouts.head {
            let is_lingering = self.activity.is_shut_down();
            self.abort(if is_lingering { Cause::LingerTimeout } else { Cause::HeadTimeout });
        } else if idle_for > timeouts.idle + timeouts.head {
            self.abort(Cause::AbortedWhenIdle);
        } else if idle_for > timeouts.idle {
            self.close_gracefully(Cause::IdleTimeout);
        } else if self.is_due_to_drain(idle_for, in_head_for) {
            self.close_gracefully(Cause::Drain);
        } else if idle_for >= PARK_AFTER && self.activity.ask_to_park() {
            self.wake();
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // The line comes first, because a drain lets the process exit once the count is zero.
        self.ending.get_mut().log(self.listener, self.peer, &self.activity);
        self.worker.connection_closed();
    }
}

impl ConnectionGuard {
    pub fn draining(&self) -> Draining {
        Draining(self.connection.worker.clone())
    }

    /// Whether the request is a stream beyond `limits.streams`. The handler must refuse it at once.
    pub(crate) fn is_over_limit(&self) -> bool {
        matches!(self.admission, Admission::OverLimit)
    }

    /// The connection's part of `limits.buffered_mib`.
    pub(crate) fn share(&self) -> &Arc<Share> {
        &self.connection.share
    }

    /// Call this for a large chunk of the request's body, so that the next chunks can be larger.
    pub(crate) fn widen_reads(&self, chunk_bytes: usize) {
        if matches!(self.admission, Admission::Http1) {
            self.connection.read_limit.widen(chunk_bytes, self.share());
        }
    }

    /// Whether the client can't send, because other uploads on its connection fill the window.
    pub(crate) fn upload_window_is_full(&self) -> bool {
        self.connection.upload_window.is_full()
    }

    /// The name of the listener that accepted the connection.
    pub(crate) fn listener(&self) -> &'static str {
        self.connection.listener
    }

    pub(crate) fn peer(&self) -> SocketAddr {
        self.connection.peer
    }

    /// The peer's IP address, for `X-Forwarded-For`.
    pub(crate) fn peer_address(&self) -> &HeaderValue {
        &self.connection.peer_address
    }

    /// Notes for the log that this request turns the connection into a WebSocket tunnel.
    pub(crate) fn note_upgrade(&self) {
        self.connection.ending.lock().note_final(Cause::Upgraded);
    }
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        self.connection.activity.request_ends();
    }
}
