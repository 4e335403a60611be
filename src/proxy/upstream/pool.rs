//! One worker's connections to the upstream.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hyper::client::conn::{http1, http2};
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::connect::{Connector, Opened, StreamLimit, Versions};
use crate::config::Timeouts;
use crate::policy::denial::Denial;
use crate::policy::describe;
use crate::server::accept::Worker;
use crate::server::body::OutgoingBody;
use crate::server::sweeper::{IdleTimer, Registration, Sweep};

const MAX_IDLE: usize = 1024;
const IDLE_FOR: Duration = Duration::from_secs(30);
/// An upstream may close an idle connection just as a request is sent, and then nobody knows if
/// the request was read. Servers wait a second at the least, so this young a connection is safe.
const SURELY_OPEN_FOR: Duration = Duration::from_millis(500);
/// As many as the connection's flow-control window has room for.
const MAX_STREAMS: usize = 1000;

pub struct Pool {
    pub(super) connector: Arc<Connector>,
    timeouts: Timeouts,
    /// The most recently used is last.
    idle: Mutex<Vec<(Exclusive, Instant)>>,
    shared: Mutex<Vec<Arc<Shared>>>,
    /// Whether the next connection is expected to speak HTTP/2.
    multiplexes: AtomicBool,
    connecting: tokio::sync::Mutex<()>,
    _registration: Registration,
}

/// An HTTP/1 connection.
pub(super) struct Exclusive {
    pub sender: http1::SendRequest<OutgoingBody>,
    task: AbortHandle,
}

/// An HTTP/2 connection. Each request on it holds a reference.
pub(super) struct Shared {
    pub sender: http2::SendRequest<OutgoingBody>,
    limit: StreamLimit,
    unused: IdleTimer,
    /// A request has gone out since the last response came, and for how long that has been so.
    asked: AtomicBool,
    unanswered: IdleTimer,
    distrusted: AtomicBool,
}

pub(super) enum Connection {
    Exclusive(Exclusive),
    Shared(Arc<Shared>),
}

/// The use of a connection for one request.
pub struct PooledConnection {
    pool: Arc<Pool>,
    connection: Option<Connection>,
    finished: bool,
}

impl Pool {
    pub fn new(worker: &Worker, connector: Arc<Connector>) -> Arc<Self> {
        worker.sweeper.register(|registration| Self {
            multiplexes: connector.h2c.into(),
            connector,
            timeouts: worker.timeouts,
            idle: Mutex::default(),
            shared: Mutex::default(),
            connecting: tokio::sync::Mutex::default(),
            _registration: registration,
        })
    }

    /// A request that can't be sent twice gets only a connection that is surely still open.
    pub(super) fn reuse(&self, versions: Versions, repeatable: bool) -> Option<Connection> {
        if versions == Versions::Any && self.multiplexes.load(Relaxed) {
            return self.share();
        }
        let mut idle = self.idle.lock();
        let newest = idle.iter().rposition(|(idle, _)| idle.sender.is_ready())?;
        let (exclusive, since) = idle.remove(newest);
        (repeatable || since.elapsed() < SURELY_OPEN_FOR)
            .then_some(Connection::Exclusive(exclusive))
    }

    pub(super) async fn connect(&self, versions: Versions) -> Result<Connection, Denial> {
        let connect = async {
            // One new HTTP/2 connection serves everyone who is waiting.
            let mut _turn = None;
            if versions == Versions::Any && self.multiplexes.load(Relaxed) {
                _turn = Some(self.connecting.lock().await);
                if let Some(shared) = self.share() {
                    return Ok(shared);
                }
            }
            let opened = self.connector.open(versions).await;
            Ok(self.adopt(
                opened.map_err(|error| Denial::UpstreamUnreachable(describe(&*error)))?,
                versions,
            ))
        };
        tokio::time::timeout(self.timeouts.connect, connect)
            .await
            .unwrap_or(Err(Denial::UpstreamTimeout))
    }

    pub(super) fn lease(self: &Arc<Self>, connection: Connection) -> PooledConnection {
        if let Connection::Shared(shared) = &connection {
            shared.asked.store(true, Relaxed);
        }
        PooledConnection { pool: self.clone(), connection: Some(connection), finished: false }
    }

    fn adopt(&self, opened: Opened, versions: Versions) -> Connection {
        if versions == Versions::Any {
            self.multiplexes.store(matches!(opened, Opened::Http2(..)), Relaxed);
        }
        match opened {
            Opened::Http1(sender, task) => Connection::Exclusive(Exclusive { sender, task }),
            Opened::Http2(sender, limit) => {
                let shared = Arc::new(Shared {
                    sender,
                    limit,
                    unused: IdleTimer::default(),
                    asked: false.into(),
                    unanswered: IdleTimer::default(),
                    distrusted: false.into(),
                });
                self.shared.lock().push(shared.clone());
                Connection::Shared(shared)
            }
        }
    }

    /// Beyond the server's limit, a request would wait behind streams that may never end.
    fn share(&self) -> Option<Connection> {
        let has_room = |shared: &&Arc<Shared>| {
            shared.is_usable() && Arc::strong_count(shared) <= (shared.limit)().min(MAX_STREAMS)
        };
        let shared = self.shared.lock().iter().find(has_room)?.clone();
        shared.unused.end();
        Some(Connection::Shared(shared))
    }
}

impl Sweep for Pool {
    fn inspect(&self, now: Instant) {
        self.idle.lock().retain(|(idle, since)| {
            let keep = !idle.sender.is_closed() && now - *since < IDLE_FOR;
            if !keep {
                idle.task.abort();
            }
            keep
        });
        self.shared.lock().retain(|shared| {
            if !shared.asked.load(Relaxed) {
                shared.unanswered.end();
            }
            // Callers that give up early would never show that it is dead.
            shared.is_usable()
                && shared.unanswered.length(now) < self.timeouts.response
                && (Arc::strong_count(shared) > 1 || shared.unused.length(now) < IDLE_FOR)
        });
    }
}

impl Shared {
    fn is_usable(&self) -> bool {
        !self.sender.is_closed() && !self.distrusted.load(Relaxed)
    }
}

impl PooledConnection {
    /// The response was read to its end, so the connection can be used again.
    pub fn finish(&mut self) {
        self.finished = true;
    }

    pub fn note_answer(&self) {
        if let Some(Connection::Shared(shared)) = &self.connection {
            shared.asked.store(false, Relaxed);
            shared.unanswered.end();
        }
    }

    /// Sends no new requests this way: the connection may be dead without having been closed.
    pub fn distrust(&self) {
        if let Some(Connection::Shared(shared)) = &self.connection {
            shared.distrusted.store(true, Relaxed);
        }
    }

    /// Closes an HTTP/1 connection even if the upstream has stopped reading from it.
    pub fn abort(mut self) {
        self.finished = false;
    }
}

impl Drop for PooledConnection {
    fn drop(&mut self) {
        let Some(Connection::Exclusive(exclusive)) = self.connection.take() else { return };
        let mut idle = self.pool.idle.lock();
        if self.finished && idle.len() < MAX_IDLE {
            idle.push((exclusive, Instant::now()));
        } else if !self.finished {
            exclusive.task.abort();
        }
    }
}
