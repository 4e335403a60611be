//! Reads the change log once for the whole process. Each batch of changes is applied to the
//! process's own state, and is then broadcast to the subscription of every gate that follows this
//! replica.
//!
//! Invariants:
//! - A batch is encoded once, and the broadcast never waits for a gate.
//! - The outcome of the last read is what `/readyz` says about the store.
//! - The log is read at least every [`POLL_INTERVAL`], so a lost notification only causes a delay.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{Mutex, Notify, broadcast};

use super::snapshots::Snapshots;
use crate::api_types::feed::Message;
use crate::authority::{Authority, Result};
use crate::feed::FeedReader;
use crate::feed::blocks::json_lines;
use crate::store::{Cursor, Log, StoreError};

/// The longest time between two reads of the log. This is also the time between heartbeats.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const BUSY_RETRY_DELAY: Duration = Duration::from_millis(10);
/// How many batches a subscription may fall behind before it has to read the store itself.
const CHANNEL_CAPACITY: usize = 256;

pub struct FeedBroadcaster {
    pub(super) snapshots: Snapshots,
    wake: Notify,
    updates: broadcast::Sender<Update>,
    last_head: Mutex<Option<HeadRead>>,
}

/// What the broadcaster tells the subscriptions after each read of the log.
#[derive(Clone)]
pub(super) enum Update {
    /// The lines of the feed between two cursors. `from` is `None` if the lines were not encoded,
    /// so that no subscription passes the batch on.
    Batch {
        from: Option<Cursor>,
        to: Cursor,
        lines: FeedLines,
    },
    /// The broadcaster is reading a snapshot, so it has no changes to pass on.
    CursorLost,
    StoreUnavailable,
}

/// The lines that one read of the log gave.
#[derive(Clone)]
pub struct FeedLines {
    pub bytes: Bytes,
    /// A heartbeat among the lines was true at this moment, however late it is delivered.
    pub read_began: Instant,
}

/// The result of one read of the end of the log.
struct HeadRead {
    began: Instant,
    head: Result<Cursor, StoreError>,
}

/// Follows the change log for the life of the process.
pub async fn run(authority: Arc<Authority>) {
    tokio::join!(follow_log(&authority), authority.store.listen(|| authority.broadcaster.wake()));
}

async fn follow_log(authority: &Authority) {
    let Authority { broadcaster, store, state, .. } = authority;
    let mut reader = FeedReader::new(store.clone(), None);
    loop {
        let from = reader.cursor();
        let read_began = Instant::now();
        let should_wait = match reader.next().await {
            Ok((messages, caught_up)) => {
                if state.store_problem.lock().take().is_some() {
                    tracing::info!("the change log can be read again");
                }
                let batch = broadcaster.encode_batch(from, reader.cursor(), &messages, read_began);
                let applied = state.feed.apply(messages.into_iter().map(Ok), |issued| {
                    state.set_authority_warrants(&issued)
                });
                if let Err(cause) = &applied {
                    tracing::error!(
                        cause,
                        "the change log holds something that this release can't read"
                    );
                    reader = FeedReader::new(store.clone(), state.feed.cursor());
                }
                broadcaster.send(batch);
                caught_up || applied.is_err()
            }
            // Ending every feed would only make all of the gates reconnect at once.
            Err(StoreError::Busy) => {
                tokio::time::sleep(BUSY_RETRY_DELAY).await;
                false
            }
            Err(error) => {
                if state.store_problem.lock().replace(error.to_string()).is_none() {
                    tracing::error!(%error, "the change log cannot be read");
                }
                broadcaster.send(Update::StoreUnavailable);
                true
            }
        };
        if should_wait {
            let _ = tokio::time::timeout(POLL_INTERVAL, broadcaster.wake.notified()).await;
        }
    }
}

impl FeedBroadcaster {
    /// Makes the broadcaster read the log without waiting for its next poll.
    pub fn wake(&self) {
        self.wake.notify_one();
    }

    pub(super) fn subscribe(&self) -> broadcast::Receiver<Update> {
        self.updates.subscribe()
    }

    /// How many gates have caught up with this replica.
    pub(super) fn subscribers(&self) -> usize {
        self.updates.receiver_count()
    }

    /// Encodes nothing if no gate is subscribed.
    fn encode_batch(
        &self,
        from: Option<Cursor>,
        to: Option<Cursor>,
        messages: &[Message],
        read_began: Instant,
    ) -> Update {
        let Some(to) = to else { return Update::CursorLost };
        if from.is_none() || self.subscribers() == 0 {
            let lines = FeedLines { bytes: Bytes::new(), read_began };
            return Update::Batch { from: None, to, lines };
        }
        let lines = FeedLines { bytes: json_lines(messages).into(), read_began };
        Update::Batch { from, to, lines }
    }

    fn send(&self, update: Update) {
        // This fails only if no gate is subscribed.
        let _ = self.updates.send(update);
    }
}

impl Default for FeedBroadcaster {
    fn default() -> Self {
        Self {
            snapshots: Snapshots::default(),
            wake: Notify::new(),
            updates: broadcast::Sender::new(CHANNEL_CAPACITY),
            last_head: Mutex::default(),
        }
    }
}

impl Authority {
    /// Waits until this replica has applied every change that any replica has acknowledged.
    pub(in crate::authority) async fn catch_up(&self) -> Result<()> {
        if !self.store.is_shared() {
            return Ok(());
        }
        let before = self.state.feed.cursor();
        let head = self.read_head().await?;
        if self.state.feed.cursor() != Some(head) {
            self.broadcaster.wake();
        }
        self.wait_until_applied(head, before).await
    }

    /// Reads the end of the log. One read answers all callers that were waiting when it began. A
    /// read that began before the call could miss a change, so it is never reused.
    async fn read_head(&self) -> Result<Cursor, StoreError> {
        let called_at = Instant::now();
        let mut last_head = self.broadcaster.last_head.lock().await;
        if let Some(last) = &*last_head
            && last.began > called_at
        {
            return last.head.clone();
        }
        let began = Instant::now();
        let head = self.store.read(|tx| tx.head(Log::Changes)).await;
        *last_head = Some(HeadRead { began, head: head.clone() });
        head
    }
}
