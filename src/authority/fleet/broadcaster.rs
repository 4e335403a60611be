//! Reads the change log once for the whole process. Each batch of changes is applied to the
//! process's own state, and is then broadcast to the [`Subscription`] of every gate that follows
//! this replica.
//!
//! Invariants:
//! - A gate gets the log in order and without gaps. A subscription passes a batch on only if the
//!   batch starts exactly at the gate's cursor. Otherwise it reads the store itself.
//! - A slow gate delays nobody. The broadcast never waits, and a subscription that has missed
//!   batches catches up from the store.
//! - If the store cannot be read, subscriptions end, so that their gates try another replica. A
//!   store that is only busy ends no subscription that has caught up.
//! - The outcome of the last read is what `/readyz` says about the store.
//! - The log is read at least every [`POLL_INTERVAL`], so a lost notification only causes a delay.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{Mutex, Notify, broadcast};

use crate::api_types::feed::Message;
use crate::authority::{Authority, Result};
use crate::feed::FeedReader;
use crate::store::{Cursor, Log, StoreError};

/// The longest time between two reads of the log. This is also the time between heartbeats.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const BUSY_RETRY_DELAY: Duration = Duration::from_millis(10);
/// How many batches a subscription may fall behind before it has to read the store itself.
const CHANNEL_CAPACITY: usize = 256;

pub struct FeedBroadcaster {
    wake: Notify,
    updates: broadcast::Sender<Update>,
    last_head: Mutex<Option<HeadRead>>,
}

/// One gate's place in the feed.
pub struct Subscription {
    authority: Arc<Authority>,
    reader: FeedReader,
    /// Whether the next lines should come from the broadcast, and not from the store.
    caught_up: bool,
    updates: broadcast::Receiver<Update>,
}

/// What the broadcaster tells the subscriptions after each read of the log.
#[derive(Clone)]
enum Update {
    Batch(Batch),
    StoreUnavailable,
}

/// The lines of the feed between two cursors.
#[derive(Clone)]
struct Batch {
    /// This is `None` if `lines` is empty, so that no subscription passes the batch on.
    from: Option<Cursor>,
    to: Option<Cursor>,
    lines: FeedLines,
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
                broadcaster.send(Update::Batch(batch));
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

    /// Encodes nothing if no gate is subscribed. The first read, which has no `from`, is a snapshot
    /// that no subscription could use.
    fn encode_batch(
        &self,
        from: Option<Cursor>,
        to: Option<Cursor>,
        messages: &[Message],
        read_began: Instant,
    ) -> Batch {
        if from.is_none() || messages.is_empty() || self.updates.receiver_count() == 0 {
            return Batch { from: None, to, lines: encode(&[], read_began) };
        }
        Batch { from, to, lines: encode(messages, read_began) }
    }

    fn send(&self, update: Update) {
        // This fails only if no gate is subscribed.
        let _ = self.updates.send(update);
    }
}

impl Default for FeedBroadcaster {
    fn default() -> Self {
        Self {
            wake: Notify::new(),
            updates: broadcast::Sender::new(CHANNEL_CAPACITY),
            last_head: Mutex::default(),
        }
    }
}

impl Authority {
    /// Starts a gate's feed after the cursor `from`, or with a snapshot if there is no cursor.
    pub(in crate::authority) fn subscribe(self: &Arc<Self>, from: Option<Cursor>) -> Subscription {
        Subscription {
            authority: self.clone(),
            reader: FeedReader::new(self.store.clone(), from),
            caught_up: false,
            updates: self.broadcaster.updates.subscribe(),
        }
    }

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

impl Subscription {
    /// Returns the next lines of the feed, or `None` if the store cannot be read.
    pub async fn next(&mut self) -> Option<FeedLines> {
        while self.caught_up {
            let cursor = self.reader.cursor();
            match self.updates.recv().await {
                Ok(Update::StoreUnavailable) => return None,
                Ok(Update::Batch(batch)) if batch.starts_at(cursor) => {
                    self.reader = FeedReader::new(self.authority.store.clone(), batch.to);
                    return Some(batch.lines);
                }
                // This subscription has already read those changes from the store.
                Ok(Update::Batch(batch)) if batch.ends_by(cursor) => {}
                Ok(Update::Batch(_)) | Err(_) => self.caught_up = false,
            }
        }
        // This drops the batches in the queue, because the read below includes their changes.
        self.updates = self.updates.resubscribe();
        let read_began = Instant::now();
        let (messages, caught_up) = self.reader.next().await.ok()?;
        self.caught_up = caught_up;
        Some(encode(&messages, read_began))
    }
}

impl Batch {
    fn starts_at(&self, cursor: Option<Cursor>) -> bool {
        self.from == cursor && self.to.is_some()
    }

    /// Whether the batch has nothing after `cursor`.
    fn ends_by(&self, cursor: Option<Cursor>) -> bool {
        let (Some(to), Some(cursor)) = (self.to, cursor) else { return false };
        to.position < cursor.position || to == cursor
    }
}

/// Writes each message as one line of JSON.
fn encode(messages: &[Message], read_began: Instant) -> FeedLines {
    let mut lines = Vec::new();
    for message in messages {
        // Writing to memory cannot fail, and every map in a message has strings as its keys.
        let _ = serde_json::to_writer(&mut lines, message);
        lines.push(b'\n');
    }
    FeedLines { bytes: lines.into(), read_began }
}
