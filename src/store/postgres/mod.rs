//! Connects the store to PostgreSQL, which several replicas of an authority can share.
//!
//! `monitor.rs` keeps asking every host the questions in `probe.rs`, and `survey.rs` picks the
//! primary from the answers. The store's connections and the listener go only to that primary. The
//! driver's own failover is not used, because it takes the first host that accepts writes, never
//! looks again, and waits for ever for a host that hangs after the TCP handshake.
//!
//! # Invariants
//!
//! - A transaction begins only with a recent proof that its own server is the writable primary. So
//!   every heartbeat, and every other answer that comes from the store, has that proof.
//! - No transaction succeeds on a server that is known to have been replaced.
//! - The connection string is never logged, and hosts are named only by their numbers. In a URL
//!   whose password is not escaped, a part of the password is taken for the host.

mod connection;
mod hosts;
mod listener;
mod monitor;
mod probe;
mod survey;
mod timelines;
mod tls;

use std::path::Path;
use std::sync::Arc;

use self::connection::Connection;
use self::hosts::Hosts;
use self::monitor::Monitor;
use self::timelines::TimelineFile;
use super::StoreError;
use super::engine::Access;
use crate::config::authority::SharedStore;

/// A PostgreSQL database, on one host or on several.
pub struct Postgres {
    monitor: Arc<Monitor>,
}

impl Postgres {
    /// Reads the files that the URL names. Nothing connects until the store is used.
    pub fn new(store: &SharedStore, state_dir: &Path) -> Result<Self, StoreError> {
        Ok(Self {
            monitor: Arc::new(Monitor::new(Hosts::new(store)?, TimelineFile::new(state_dir))?),
        })
    }

    pub(super) fn connect(&self, access: Access) -> Result<Connection, StoreError> {
        Connection::open(self.monitor.clone(), access)
    }

    /// Calls `wake` whenever a replica has added to the change log. It never returns.
    pub(super) async fn listen(&self, wake: impl Fn()) {
        listener::run(&self.monitor, wake).await;
    }
}
