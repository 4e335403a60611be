//! Reads the change log once, for this process's own state and for every gate that follows it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{Mutex, Notify, broadcast};

use crate::api_types::feed::Message;
use crate::authority::{Authority, Result};
use crate::feed::Reader;
use crate::store::{Cursor, Log, StoreError};

/// Also the time between heartbeats, and the most that a lost notification can cost.
const POLL: Duration = Duration::from_millis(500);

pub struct FeedBroadcaster {
    wake: Notify,
    /// `None` says that the store is out of reach.
    batches: broadcast::Sender<Option<Batch>>,
    /// The end of the log as it was last read, and when that read began.
    head: Mutex<Option<(Instant, Result<Cursor, StoreError>)>>,
}

#[derive(Clone)]
struct Batch {
    from: Option<Cursor>,
    to: Option<Cursor>,
    lines: Bytes,
}

/// One gate's place in the feed. One that falls behind reads the store by itself, so it holds up
/// no other.
pub struct Subscription {
    authority: Arc<Authority>,
    reader: Reader,
    caught_up: bool,
    batches: broadcast::Receiver<Option<Batch>>,
}

pub async fn run(authority: Arc<Authority>) {
    let Authority { broadcaster, store, state, .. } = &*authority;
    let follow = async {
        let (mut reader, mut failing) = (Reader::new(store.clone(), None), false);
        loop {
            let from = reader.cursor();
            let (batch, rest) = match reader.next().await {
                Ok((messages, caught_up)) => {
                    let lines = if from.is_some() && broadcaster.batches.receiver_count() > 0 {
                        encode(&messages)
                    } else {
                        Bytes::new()
                    };
                    let applied = state.feed.apply(messages.into_iter().map(Ok), |issued| {
                        state.set_authority_warrants(&issued)
                    });
                    let batch = Batch {
                        from: from.filter(|_| !lines.is_empty()),
                        to: reader.cursor(),
                        lines,
                    };
                    if let Err(cause) = &applied {
                        tracing::error!(
                            cause,
                            "the change log holds something that this release can't read"
                        );
                        reader = Reader::new(store.clone(), state.feed.cursor());
                    }
                    failing = false;
                    (Some(batch), caught_up || applied.is_err())
                }
                // Ending every feed would only bring their gates back all at once.
                Err(StoreError::Busy) => {
                    tokio::time::sleep(POLL / 50).await;
                    continue;
                }
                Err(error) => {
                    if !std::mem::replace(&mut failing, true) {
                        tracing::error!(%error, "the change log cannot be read");
                    }
                    (None, true)
                }
            };
            let _ = broadcaster.batches.send(batch);
            if rest {
                let _ = tokio::time::timeout(POLL, broadcaster.wake.notified()).await;
            }
        }
    };
    tokio::join!(follow, store.listen(|| broadcaster.wake.notify_one()));
}

impl Authority {
    /// Brings this replica up to date with whatever another has acknowledged.
    pub(crate) async fn catch_up(&self) -> Result<()> {
        if self.store.is_shared() {
            let before = self.state.feed.cursor();
            let head = self.head().await?;
            self.broadcaster.wake_if(self.state.feed.cursor() != Some(head));
            self.reach(head, before).await?;
        }
        Ok(())
    }

    /// One read answers everyone who was waiting when it began.
    async fn head(&self) -> Result<Cursor, StoreError> {
        let asked = Instant::now();
        let mut last = self.broadcaster.head.lock().await;
        if let Some((_, head)) = last.as_ref().filter(|(began, _)| *began > asked) {
            return head.clone();
        }
        let began = Instant::now();
        let head = self.store.read(|tx| tx.head(Log::Changes)).await;
        *last = Some((began, head.clone()));
        head
    }

    pub(crate) fn subscribe(self: &Arc<Self>, from: Option<Cursor>) -> Subscription {
        let (reader, batches) =
            (Reader::new(self.store.clone(), from), self.broadcaster.batches.subscribe());
        Subscription { authority: self.clone(), reader, caught_up: false, batches }
    }
}

impl Subscription {
    /// The next lines. `None` if the store is out of reach, so that the gate tries another replica.
    pub async fn next(&mut self) -> Option<Bytes> {
        while self.caught_up {
            let at = self.reader.cursor();
            match self.batches.recv().await {
                Ok(None) => return None,
                Ok(Some(batch)) if batch.from == at && batch.to.is_some() => {
                    self.reader = Reader::new(self.authority.store.clone(), batch.to);
                    return Some(batch.lines);
                }
                // Already read from the store.
                Ok(Some(Batch { to: Some(to), .. }))
                    if at.is_some_and(|at| to.position < at.position || to == at) => {}
                _ => self.caught_up = false,
            }
        }
        self.batches = self.batches.resubscribe();
        let (messages, caught_up) = self.reader.next().await.ok()?;
        self.caught_up = caught_up;
        Some(encode(&messages))
    }
}

impl FeedBroadcaster {
    pub fn wake_if(&self, there_is_news: bool) {
        if there_is_news {
            self.wake.notify_one();
        }
    }
}

impl Default for FeedBroadcaster {
    fn default() -> Self {
        Self { wake: Notify::new(), batches: broadcast::Sender::new(256), head: Mutex::default() }
    }
}

fn encode(messages: &[Message]) -> Bytes {
    let mut lines = Vec::new();
    for message in messages {
        // Writing to memory can't fail, and no message has a map with odd keys.
        let _ = serde_json::to_writer(&mut lines, message);
        lines.push(b'\n');
    }
    lines.into()
}
