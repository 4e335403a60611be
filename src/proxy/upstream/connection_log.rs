//! Writes one `debug` line when an upstream connection opens, and one when it has ended.
//!
//! The pool and the connection's task share a [`ConnectionLog`], because either of them may be the
//! first to know why the connection ends. The first cause that is noted is the one that is logged.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use http::Version;

use crate::server::{describe_http_error, find_cause};

/// Why a connection left the pool, or never went back to it.
#[derive(Clone, Copy)]
pub enum EndCause {
    ClosedByUpstream,
    ProtocolError,
    Idle,
    MaxAge,
    PoolFull,
    Drain,
    TooOldToTrust,
    Unresponsive,
    RefusedRequest,
    RequestCut,
    RequestAbandoned,
    Upgraded,
}

/// Logs the end of the connection when it is dropped.
pub(super) struct ConnectionLog {
    upstream: Arc<str>,
    /// This number pairs the two lines of a connection.
    id: u64,
    /// This is empty until the handshake is done. A connection that never opens has no end to log.
    version: OnceLock<Version>,
    end: OnceLock<End>,
}

struct End {
    cause: EndCause,
    error: Option<String>,
}

impl EndCause {
    fn text(self) -> &'static str {
        match self {
            Self::ClosedByUpstream => "the upstream closed the connection",
            Self::ProtocolError => "closed for a protocol error by the upstream",
            Self::Idle => "closed by the pool: unused for too long",
            Self::MaxAge => "closed by the pool: it reached its maximum age",
            Self::PoolFull => "closed by the pool: it has enough idle connections",
            Self::Drain => "closed by the drain",
            Self::TooOldToTrust => {
                "closed by the pool: idle for too long for a request that cannot be sent twice"
            }
            Self::Unresponsive => "closed by the pool: the upstream stopped answering",
            Self::RefusedRequest => "closed by the pool: the upstream refused a request on it",
            Self::RequestCut => "closed because the gate cut its request",
            Self::RequestAbandoned => "closed because its request was abandoned before the end",
            Self::Upgraded => "its WebSocket tunnel ended",
        }
    }

    fn of_error(error: &(dyn Error + 'static)) -> Self {
        let http1 = find_cause::<hyper::Error>(error);
        let io_kind = find_cause::<io::Error>(error).map(io::Error::kind);
        let is_protocol_error = http1.is_some_and(hyper::Error::is_parse)
            || find_cause::<h2::Error>(error).is_some_and(h2::Error::is_library)
            || matches!(io_kind, Some(ErrorKind::InvalidData | ErrorKind::InvalidInput));
        if http1.is_some_and(hyper::Error::is_user) {
            Self::RequestAbandoned
        } else if is_protocol_error {
            Self::ProtocolError
        } else {
            Self::ClosedByUpstream
        }
    }
}

impl ConnectionLog {
    pub fn new(upstream: Arc<str>) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let id = NEXT_ID.fetch_add(1, Relaxed);
        Arc::new(Self { upstream, id, version: OnceLock::new(), end: OnceLock::new() })
    }

    pub fn opened(&self, version: Version) {
        self.version.get_or_init(|| version);
        tracing::debug!(
            upstream = &*self.upstream,
            connection = self.id,
            ?version,
            "upstream connection opened"
        );
    }

    pub fn note(&self, cause: EndCause) {
        self.end.get_or_init(|| End { cause, error: None });
    }

    pub fn note_error(&self, error: &(dyn Error + 'static)) {
        if tracing::enabled!(tracing::Level::DEBUG) {
            self.end.get_or_init(|| End {
                cause: EndCause::of_error(error),
                error: Some(describe_http_error(error)),
            });
        }
    }
}

impl Drop for ConnectionLog {
    fn drop(&mut self) {
        let Some(version) = self.version.get() else { return };
        // The gate notes a cause whenever it ends a connection, so no cause means that it did not.
        let end = self.end.get();
        tracing::debug!(
            upstream = &*self.upstream,
            connection = self.id,
            ?version,
            cause = end.map_or(EndCause::ClosedByUpstream, |end| end.cause).text(),
            error = end.and_then(|end| end.error.as_deref()),
            "upstream connection ended"
        );
    }
}
