//! Keeps one worker's connections to the upstream, and picks one for each request.
//!
//! An HTTP/1 connection serves one request at a time, and is in the pool only while it is idle. An
//! HTTP/2 connection stays in the pool while many requests share it. Over TLS the upstream chooses
//! the version, and the pool expects the version that the upstream chose last.
//!
//! Invariants:
//!
//! - Each worker has its own pool, so no other thread waits for the pool's locks.
//! - An HTTP/1 connection goes back to the pool only if its response was read to the end. Otherwise
//!   it is closed, so that no request can get the rest of another request's response.
//! - A request that cannot be sent twice never gets an HTTP/1 connection that has been idle for
//!   [`SURELY_OPEN_FOR`] or longer.
//! - An HTTP/2 connection is not given more requests than the upstream's limit on streams. Beyond
//!   that limit a request would wait behind streams that may never end. It gets a new connection.
//! - A request shares only an HTTP/2 connection whose streams have the window that it has reserved.
//! - While the pool expects HTTP/2, it opens one connection at a time for requests that can use
//!   HTTP/2. The requests that wait meanwhile share the new connection.
//! - An HTTP/2 connection that has left the pool gets no new requests, but its open requests go on.
//!   It closes after the last of them.
//! - A connection leaves the pool at its maximum age. That never ends a request.
//!
//! hyper-util's pooled client keeps one HTTP/2 connection for each host, whatever the limit on
//! streams. It also gives no handle with which to close a connection whose peer has stopped
//! reading, and cutting a request needs that.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::connect::{Connector, Http1Connection, Http2Connection, Opened, Versions};
use super::connection_log::EndCause;
use super::window::StreamWindow;
use crate::config::Timeouts;
use crate::policy::denial::Denial;
use crate::server::{BoxError, IdleTimer, Registration, Share, Sweep, Worker, describe_http_error};

const MAX_IDLE_CONNECTIONS: usize = 1024;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// An upstream may close an idle connection just as a request is sent, and then nobody knows if the
/// request was read. Servers wait for at least a second, so a connection this fresh is safe.
const SURELY_OPEN_FOR: Duration = Duration::from_millis(500);
/// The flow-control window of a connection has room for the full windows of this many streams.
const MAX_STREAMS: usize = 1000;

pub struct Pool {
    pub(super) connector: Arc<Connector>,
    timeouts: Timeouts,
    /// The most recently used connection is last.
    idle_http1: Mutex<Vec<IdleConnection>>,
    http2: Mutex<Vec<Arc<SharedConnection>>>,
    expects_http2: AtomicBool,
    /// This lock is held while a connection that is expected to speak HTTP/2 is being opened.
    connecting: tokio::sync::Mutex<()>,
    _registration: Registration,
}

struct IdleConnection {
    connection: Http1Connection,
    since: Instant,
}

/// An HTTP/2 connection. The pool holds one reference to it, and each request on it holds another.
/// So the reference count tells how many streams are in use.
pub(super) struct SharedConnection {
    pub http2: Http2Connection,
    /// Measures the time since the pool last gave the connection to a request.
    unused_timer: IdleTimer,
    /// Whether a request has gone out since the last response arrived.
    awaits_response: AtomicBool,
    /// Measures how long `awaits_response` has been true.
    unanswered_timer: IdleTimer,
    retired: AtomicBool,
}

pub(super) enum Connection {
    Http1(Http1Connection),
    Http2(Http2Stream),
}

/// One request's place on an HTTP/2 connection.
pub(super) struct Http2Stream {
    pub shared: Arc<SharedConnection>,
    /// The task that sends the request's body.
    pub upload: Option<AbortHandle>,
    _window: StreamWindow,
}

/// Whether it would do no harm if the upstream acted on a request twice.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Repeatable {
    Yes,
    No,
}

/// One request's use of a connection.
///
/// Dropping this value releases the connection. An HTTP/1 connection goes back to the pool if
/// [`Self::mark_reusable`] was called, and is closed otherwise.
pub struct PooledConnection {
    pool: Arc<Pool>,
    /// This is `None` only during the drop.
    connection: Option<Connection>,
    is_reusable: bool,
}

impl Pool {
    pub fn new(worker: &Worker, connector: Arc<Connector>) -> Arc<Self> {
        worker.sweeper.register(|registration| Self {
            expects_http2: AtomicBool::new(connector.is_h2c()),
            connector,
            timeouts: worker.timeouts,
            idle_http1: Mutex::default(),
            http2: Mutex::default(),
            connecting: tokio::sync::Mutex::default(),
            _registration: registration,
        })
    }

    /// Returns an open connection that suits the request, if the pool has one.
    pub(super) fn reuse(
        &self,
        versions: Versions,
        repeatable: Repeatable,
        share: Option<&Arc<Share>>,
    ) -> Option<Connection> {
        if self.would_use_http2(versions) {
            let window = StreamWindow::pick(share);
            return Some(self.share_http2(&window)?.stream(window));
        }
        let mut idle = self.idle_http1.lock();
        let newest = idle.iter().rposition(IdleConnection::is_usable)?;
        let IdleConnection { connection, since } = idle.remove(newest);
        if repeatable == Repeatable::No && since.elapsed() >= SURELY_OPEN_FOR {
            // The request opens a new connection, which takes this one's place in the pool.
            connection.log.note(EndCause::TooOldToTrust);
            return None;
        }
        Some(Connection::Http1(connection))
    }

    /// Opens a connection, or shares an HTTP/2 connection that has room by now.
    pub(super) async fn connect(
        &self,
        versions: Versions,
        share: Option<&Arc<Share>>,
    ) -> Result<Connection, Denial> {
        let connecting = self.connect_without_timeout(versions, StreamWindow::pick(share));
        let Ok(result) = tokio::time::timeout(self.timeouts.connect, connecting).await else {
            tracing::debug!(
                upstream = self.connector.name(),
                cause = "the connect timeout was reached",
                "connecting to the upstream failed"
            );
            return Err(Denial::UpstreamTimeout);
        };
        result
    }

    async fn connect_without_timeout(
        &self,
        versions: Versions,
        window: StreamWindow,
    ) -> Result<Connection, Denial> {
        let mut _connecting = None;
        if self.would_use_http2(versions) {
            _connecting = Some(self.connecting.lock().await);
            if let Some(shared) = self.share_http2(&window) {
                return Ok(shared.stream(window));
            }
        }
        match self.connector.open(versions, window.size, &self.timeouts).await {
            Ok(opened) => Ok(self.add(opened, versions, window)),
            Err(error) => {
                tracing::debug!(
                    upstream = self.connector.name(),
                    cause = describe_http_error(&*error),
                    "connecting to the upstream failed"
                );
                Err(Denial::UpstreamUnreachable(describe_http_error(&*error)))
            }
        }
    }

    /// Call this when a request has been handed to `connection`.
    pub(super) fn check_out(self: &Arc<Self>, connection: Connection) -> PooledConnection {
        if let Connection::Http2(Http2Stream { shared, .. }) = &connection {
            shared.awaits_response.store(true, Relaxed);
        }
        PooledConnection { pool: self.clone(), connection: Some(connection), is_reusable: false }
    }

    fn would_use_http2(&self, versions: Versions) -> bool {
        versions == Versions::Any && self.expects_http2.load(Relaxed)
    }

    fn add(&self, opened: Opened, versions: Versions, window: StreamWindow) -> Connection {
        // A connection that had to be HTTP/1 says nothing about what the upstream prefers.
        if versions == Versions::Any {
            self.expects_http2.store(matches!(opened, Opened::Http2(_)), Relaxed);
        }
        match opened {
            Opened::Http1(connection) => Connection::Http1(connection),
            Opened::Http2(http2) => {
                let shared = Arc::new(SharedConnection {
                    http2,
                    unused_timer: IdleTimer::default(),
                    awaits_response: AtomicBool::new(false),
                    unanswered_timer: IdleTimer::default(),
                    retired: AtomicBool::new(false),
                });
                self.http2.lock().push(shared.clone());
                shared.stream(window)
            }
        }
    }

    fn share_http2(&self, window: &StreamWindow) -> Option<Arc<SharedConnection>> {
        let suits = |shared: &&Arc<SharedConnection>| {
            shared.http2.stream_window == window.size && shared.has_room()
        };
        let shared = self.http2.lock().iter().find(suits)?.clone();
        shared.unused_timer.reset();
        Some(shared)
    }

    fn put_back(&self, connection: Http1Connection) {
        let mut idle = self.idle_http1.lock();
        if idle.len() < MAX_IDLE_CONNECTIONS {
            idle.push(IdleConnection { connection, since: Instant::now() });
        } else {
            connection.log.note(EndCause::PoolFull);
        }
    }
}

impl Sweep for Pool {
    fn sweep(&self, now: Instant) {
        self.idle_http1.lock().retain(|idle| {
            let Some(cause) = idle.reason_to_close(now) else { return true };
            idle.connection.log.note(cause);
            idle.connection.task.abort();
            false
        });
        self.http2.lock().retain(|shared| {
            // If the connection is closed or retired, its log knows the cause already.
            if !shared.is_usable() {
                return false;
            }
            let Some(cause) = shared.reason_to_retire(now, &self.timeouts) else { return true };
            shared.http2.log.note(cause);
            false
        });
    }
}

/// A pool is dropped during a drain, once the last client connection that uses it is gone.
impl Drop for Pool {
    fn drop(&mut self) {
        for IdleConnection { connection, .. } in self.idle_http1.get_mut() {
            if !connection.sender.is_closed() {
                connection.log.note(EndCause::Drain);
            }
        }
        for shared in self.http2.get_mut() {
            if shared.is_usable() {
                shared.http2.log.note(EndCause::Drain);
            }
        }
    }
}

impl IdleConnection {
    /// A busy connection may be in use at every sweep, so its age counts here too.
    fn is_usable(&self) -> bool {
        self.connection.sender.is_ready() && !self.connection.age.is_over_limit(self.since)
    }

    fn reason_to_close(&self, now: Instant) -> Option<EndCause> {
        if self.connection.sender.is_closed() {
            Some(EndCause::ClosedByUpstream)
        } else if now - self.since >= IDLE_TIMEOUT {
            Some(EndCause::Idle)
        } else if self.connection.sender.is_ready() && self.connection.age.is_over_limit(now) {
            // A connection that is not ready is still sending the end of its last request.
            Some(EndCause::MaxAge)
        } else {
            None
        }
    }
}

impl SharedConnection {
    fn stream(self: Arc<Self>, window: StreamWindow) -> Connection {
        Connection::Http2(Http2Stream { shared: self, upload: None, _window: window })
    }

    fn is_usable(&self) -> bool {
        !self.http2.is_closed() && !self.retired.load(Relaxed)
    }

    /// This counts correctly only on the pool's own reference.
    fn open_streams(self: &Arc<Self>) -> usize {
        Arc::strong_count(self) - 1
    }

    fn has_room(self: &Arc<Self>) -> bool {
        let limit = self.http2.sender.current_max_send_streams().min(MAX_STREAMS);
        self.is_usable() && self.open_streams() < limit
    }

    fn reason_to_retire(self: &Arc<Self>, now: Instant, timeouts: &Timeouts) -> Option<EndCause> {
        if !self.awaits_response.load(Relaxed) {
            self.unanswered_timer.reset();
        }
        // If every client gives up before the response timeout, no single request ever shows that
        // the connection is dead. So the connection has a timer of its own.
        if self.unanswered_timer.elapsed(now) >= timeouts.response {
            Some(EndCause::Unresponsive)
        } else if self.http2.age.is_over_limit(now) {
            Some(EndCause::MaxAge)
        } else if self.open_streams() == 0 && self.unused_timer.elapsed(now) >= IDLE_TIMEOUT {
            Some(EndCause::Idle)
        } else {
            None
        }
    }
}

impl PooledConnection {
    pub fn is_http2(&self) -> bool {
        matches!(self.connection, Some(Connection::Http2(_)))
    }

    /// Call this for a large chunk of the response, so that the next chunks can be larger.
    pub fn widen_reads(&self, chunk_bytes: usize, share: &Arc<Share>) {
        if let Some(Connection::Http1(connection)) = &self.connection {
            connection.read_limit.widen(chunk_bytes, share);
        }
    }

    /// Call this when the response has been read to its end.
    pub fn mark_reusable(&mut self) {
        self.is_reusable = true;
    }

    /// Call this when the head of a response arrives, which shows that the connection is alive.
    pub(super) fn note_response(&self) {
        if let Some(Connection::Http2(Http2Stream { shared, .. })) = &self.connection {
            shared.awaits_response.store(false, Relaxed);
            shared.unanswered_timer.reset();
        }
    }

    /// Sends no new requests over an HTTP/2 connection, which may be dead without being closed. An
    /// HTTP/1 connection needs no such call, because it is reused only after a complete response.
    pub fn retire(&self, cause: EndCause) {
        if let Some(Connection::Http2(Http2Stream { shared, .. })) = &self.connection {
            shared.retired.store(true, Relaxed);
            shared.http2.log.note(cause);
        }
    }

    /// Tells the log why the response will not be read to its end, which ends an HTTP/1 connection.
    pub fn note_unfinished(&self, cause: EndCause) {
        if let Some(Connection::Http1(connection)) = &self.connection
            && !self.is_reusable
        {
            connection.log.note(cause);
        }
    }

    /// Tells the log about an error of the request, which ends an HTTP/1 connection.
    pub fn note_error(&self, error: &BoxError) {
        if let Some(Connection::Http1(connection)) = &self.connection {
            connection.log.note_error(&**error);
        }
    }

    /// Ends the request at the upstream, even if its response was complete and the upstream has
    /// stopped reading the request.
    pub fn abort(mut self) {
        self.stop_upload();
        self.is_reusable = false;
        self.note_unfinished(EndCause::RequestCut);
    }

    /// Ends the task that sends the request's body over HTTP/2. While the upstream does not read,
    /// that task would not notice that the client has gone.
    pub fn stop_upload(&self) {
        if let Some(Connection::Http2(Http2Stream { upload: Some(upload), .. })) = &self.connection
        {
            upload.abort();
        }
    }
}

impl Drop for PooledConnection {
    fn drop(&mut self) {
        let Some(Connection::Http1(connection)) = self.connection.take() else { return };
        if self.is_reusable {
            self.pool.put_back(connection);
        } else {
            connection.log.note(EndCause::RequestAbandoned);
            connection.task.abort();
        }
    }
}
