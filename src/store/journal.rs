//! Keeps the intercepted tokens in memory and in the store, writing in groups.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::{Store, StoreError};
use crate::policy::revocation::{Added, Intercepted, Interception};
use crate::policy::time::Time;
use crate::telemetry::Telemetry;

/// How long a refusal waits for a disk that neither finishes nor fails.
const TIMEOUT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);
const BATCH: usize = 4096;

pub struct Journal {
    list: Intercepted,
    store: Store,
    queue: Mutex<Queue>,
    queued: Notify,
    /// How many entries have been written, or `u64::MAX` while writing fails.
    settled: watch::Sender<u64>,
    telemetry: Arc<Telemetry>,
}

/// Bounded by the list, which an entry has to fit into first.
#[derive(Default)]
struct Queue {
    entries: Vec<Interception>,
    total: u64,
}

impl Journal {
    /// Loads what is stored and starts the writer.
    pub async fn open(
        store: Store,
        capacity: usize,
        telemetry: Arc<Telemetry>,
    ) -> Result<Arc<Self>, StoreError> {
        let journal = Arc::new(Self {
            list: Intercepted::new(capacity, store.write(|tx| tx.intercepted()).await?),
            store,
            queue: Mutex::default(),
            queued: Notify::new(),
            settled: watch::Sender::new(0),
            telemetry,
        });
        tokio::spawn(journal.clone().write_forever());
        Ok(journal)
    }

    pub fn list(&self) -> &Intercepted {
        &self.list
    }

    /// In force at once. Wait for [`Journal::unsettled`] before acting on it in public.
    pub fn add(&self, interception: Interception) -> Added {
        // Under the lock, so that whoever finds the entry in the list also finds it queued.
        let mut queue = self.queue.lock();
        let added = self.list.add(interception.id, interception.expires_at);
        if added == Added::Yes {
            queue.entries.push(interception);
            queue.total += 1;
            self.queued.notify_one();
            if self.list.is_full() {
                tracing::error!(
                    "the revocation list is full: warrants still refuse tokens, but no longer revoke them for good; raise `limits.interceptions`"
                );
            }
        }
        added
    }

    /// Ends when everything added so far is on disk, or the disk has failed. `None` if that is so
    /// already.
    pub fn unsettled(&self) -> Option<impl Future<Output = ()> + use<>> {
        let total = self.queue.lock().total;
        (*self.settled.borrow() < total).then(|| {
            let (mut settled, telemetry) = (self.settled.subscribe(), self.telemetry.clone());
            async move {
                let written = settled.wait_for(|&settled| settled >= total);
                if tokio::time::timeout(TIMEOUT, written).await.is_err() {
                    telemetry.metrics.store_write_failures.inc();
                }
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

    /// Changes whenever more has been written.
    pub fn progress(&self) -> watch::Receiver<u64> {
        self.settled.subscribe()
    }

    pub async fn close(&self) {
        if let Some(unsettled) = self.unsettled() {
            unsettled.await;
        }
        self.store.close().await;
    }

    async fn write_forever(self: Arc<Self>) {
        let metrics = &self.telemetry.metrics;
        let mut backlog = Vec::new();
        loop {
            let failing = !backlog.is_empty();
            if failing {
                tokio::time::sleep(RETRY).await;
                backlog.retain(|entry: &Interception| !self.list.may_have_pruned(entry.expires_at));
            } else {
                self.queued.notified().await;
            }
            let total = {
                let mut queue = self.queue.lock();
                backlog.append(&mut queue.entries);
                queue.total
            };
            match self.write(&mut backlog).await {
                Ok(()) => {
                    self.settled.send_replace(total);
                    if failing {
                        tracing::info!("the store is writable again, and holds every interception");
                    }
                }
                Err(error) => {
                    metrics.store_write_failures.inc();
                    if !failing {
                        tracing::error!(
                            %error,
                            "the store cannot be written: interceptions hold in memory, but a restart would lose them"
                        );
                    }
                    self.settled.send_replace(u64::MAX);
                }
            }
            metrics.store_unsaved.set(backlog.len() as i64);
        }
    }

    /// Leaves behind what was not written.
    async fn write(&self, backlog: &mut Vec<Interception>) -> Result<(), StoreError> {
        while !backlog.is_empty() {
            let start = backlog.len().saturating_sub(BATCH);
            let batch = backlog[start..].to_vec();
            self.store
                .write(move |tx| batch.iter().try_for_each(|new| tx.add_interception(new)))
                .await?;
            backlog.truncate(start);
        }
        backlog.shrink_to(BATCH);
        Ok(())
    }
}
