//! Keeps the tokens that this gate has intercepted, in memory and in the store.
//!
//! Requests read and add to the list in memory. One task writes the additions to the store, many
//! in each transaction, so that they survive a restart.
//!
//! # Invariants
//!
//! - An interception is in force as soon as [`Journal::add`] returns, before it is written.
//! - Whoever finds an entry in the list can wait for its write with [`Journal::pending_writes`].
//! - A failing store holds up no request and loses no entry from memory. The task tries again
//!   until the entry is written or has expired.
//! - An entry is queued only if it fitted into the list, whose capacity is limited.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::{Store, StoreError};
use crate::policy::revocation::{AddOutcome, Interception, RevokedTokens};
use crate::policy::time::Time;
use crate::telemetry::Telemetry;

/// How long a refusal waits for a disk that neither finishes nor fails.
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);
/// The most entries in one transaction.
const MAX_BATCH: usize = 4096;
/// The value of `written` while writes fail. It is above every count, so it ends every wait.
const WRITES_FAIL: u64 = u64::MAX;

pub struct Journal {
    list: RevokedTokens,
    store: Store,
    queue: Mutex<Queue>,
    queued: Notify,
    /// How many entries have been written, or `WRITES_FAIL`.
    written: watch::Sender<u64>,
    telemetry: Arc<Telemetry>,
}

/// The entries that the writing task has not taken yet.
#[derive(Default)]
struct Queue {
    entries: Vec<Interception>,
    /// How many entries have ever been queued.
    total_added: u64,
}

impl Journal {
    /// Loads what is stored and starts the writing task.
    pub async fn open(
        store: Store,
        capacity: usize,
        telemetry: Arc<Telemetry>,
    ) -> Result<Arc<Self>, StoreError> {
        // This runs as a write so that a gate does not have to start the store's reader threads.
        let stored = store.write(|tx| tx.intercepted()).await?;
        let journal = Arc::new(Self {
            list: RevokedTokens::new(capacity, stored),
            store,
            queue: Mutex::default(),
            queued: Notify::new(),
            written: watch::Sender::new(0),
            telemetry,
        });
        tokio::spawn(journal.clone().write_forever());
        Ok(journal)
    }

    pub fn list(&self) -> &RevokedTokens {
        &self.list
    }

    /// Puts an interception in force. Wait for [`Journal::pending_writes`] before telling a client that
    /// its token is revoked.
    pub fn add(&self, interception: Interception) -> AddOutcome {
        // The lock is taken first, so that whoever finds the entry in the list also finds it
        // queued.
        let mut queue = self.queue.lock();
        let added = self.list.add(interception.id, interception.expires_at);
        if added == AddOutcome::Added {
            queue.entries.push(interception);
            queue.total_added += 1;
            self.queued.notify_one();
            if self.list.is_full() {
                tracing::error!(
                    "the revocation list is full: warrants still refuse tokens, but no longer revoke them for good; raise `limits.interceptions`"
                );
            }
        }
        added
    }

    /// Returns a future that waits until everything added so far is on disk, or until the disk has
    /// failed. Returns `None` if there is nothing to wait for.
    pub fn pending_writes(&self) -> Option<impl Future<Output = ()> + use<>> {
        let total_added = self.queue.lock().total_added;
        if *self.written.borrow() >= total_added {
            return None;
        }
        let mut written = self.written.subscribe();
        let telemetry = self.telemetry.clone();
        Some(async move {
            let all_written = written.wait_for(|&written| written >= total_added);
            if tokio::time::timeout(WRITE_TIMEOUT, all_written).await.is_err() {
                telemetry.metrics.store_write_failures.inc();
                tracing::debug!("an interception was not written to the store in time");
            }
        })
    }

    /// Forgets the tokens that expired at or before `horizon`.
    pub async fn prune(&self, horizon: Time) {
        if self.list.prune(horizon) > 0
            && let Err(error) = self.store.write(move |tx| tx.prune_interceptions(horizon)).await
        {
            tracing::warn!(%error, "expired interceptions could not be removed from the store");
        }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Returns a receiver that is notified after each attempt to write.
    pub fn progress(&self) -> watch::Receiver<u64> {
        self.written.subscribe()
    }

    /// Waits for the queued entries to be written, and closes the store.
    pub async fn close(&self) {
        if let Some(unsettled) = self.pending_writes() {
            unsettled.await;
        }
        self.store.close().await;
    }

    async fn write_forever(self: Arc<Self>) {
        let metrics = &self.telemetry.metrics;
        let mut backlog = Vec::new();
        loop {
            let was_failing = !backlog.is_empty();
            if was_failing {
                tokio::time::sleep(RETRY).await;
                backlog.retain(|entry: &Interception| !self.list.may_have_pruned(entry.expires_at));
            } else {
                self.queued.notified().await;
            }
            let total_added = {
                let mut queue = self.queue.lock();
                backlog.append(&mut queue.entries);
                queue.total_added
            };
            match self.write(&mut backlog).await {
                Ok(()) => {
                    self.written.send_replace(total_added);
                    if was_failing {
                        tracing::info!("the store is writable again, and holds every interception");
                    }
                }
                Err(error) => {
                    metrics.store_write_failures.inc();
                    if !was_failing {
                        tracing::error!(
                            %error,
                            "the store cannot be written: interceptions hold in memory, but a restart would lose them"
                        );
                    }
                    self.written.send_replace(WRITES_FAIL);
                }
            }
            metrics.store_unsaved.set(backlog.len() as i64);
        }
    }

    /// Writes the backlog in batches. After an error, `backlog` holds what was not written.
    async fn write(&self, backlog: &mut Vec<Interception>) -> Result<(), StoreError> {
        while !backlog.is_empty() {
            let start = backlog.len().saturating_sub(MAX_BATCH);
            let batch = backlog[start..].to_vec();
            self.store
                .write(move |tx| batch.iter().try_for_each(|new| tx.add_interception(new)))
                .await?;
            backlog.truncate(start);
        }
        backlog.shrink_to(MAX_BATCH);
        Ok(())
    }
}
