//! One gate's place in the feed.
//!
//! Invariants:
//! - A gate gets the log in order and without gaps. A subscription passes a batch on only if the
//!   batch starts exactly at the gate's cursor. Otherwise it reads the store itself.
//! - A slow gate delays nobody. The broadcast never waits, and a subscription that has missed
//!   batches catches up from the store.
//! - If the store cannot be read, subscriptions end, so that their gates try another replica. A
//!   store that is only busy ends no subscription that has caught up.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use tokio::sync::broadcast;

use super::broadcaster::{FeedLines, Update};
use super::download::{Download, Piece};
use super::snapshots::Form;
use crate::authority::Authority;
use crate::feed::blocks::json_lines;
use crate::feed::stored;
use crate::store::Cursor;

pub struct Subscription {
    authority: Arc<Authority>,
    form: Form,
    source: Source,
}

/// Where the next lines come from.
enum Source {
    NewSnapshot,
    Snapshot(Download),
    Store(Cursor),
    Broadcast(Cursor, broadcast::Receiver<Update>),
}

impl Authority {
    /// Starts a gate's feed after the cursor `from`, or with a snapshot if there is no cursor.
    pub(in crate::authority) fn subscribe(
        self: &Arc<Self>,
        from: Option<Cursor>,
        form: Form,
    ) -> Subscription {
        let source = from.map_or(Source::NewSnapshot, Source::Store);
        Subscription { authority: self.clone(), form, source }
    }
}

impl Subscription {
    /// Returns the next lines of the feed, or `None` if the feed must end.
    pub async fn next(&mut self) -> Option<FeedLines> {
        loop {
            let Source::Broadcast(cursor, updates) = &mut self.source else {
                let read_began = Instant::now();
                // The future is boxed, so that a gate that has caught up needs no room for it.
                let bytes = Box::pin(self.catch_up()).await?;
                return Some(FeedLines { bytes, read_began });
            };
            match updates.recv().await {
                Ok(Update::StoreUnavailable) => return None,
                Ok(Update::Batch { from, to, lines }) if from == Some(*cursor) => {
                    *cursor = to;
                    return Some(lines);
                }
                // This subscription has already read those changes from the store.
                Ok(Update::Batch { to, .. }) if to.position < cursor.position || to == *cursor => {}
                Ok(Update::Batch { .. } | Update::CursorLost) | Err(_) => {
                    self.source = Source::Store(*cursor);
                }
            }
        }
    }

    /// Takes one step towards the end of the log. The step may have no lines.
    async fn catch_up(&mut self) -> Option<Bytes> {
        let Authority { broadcaster, store, .. } = &*self.authority;
        match &mut self.source {
            Source::NewSnapshot => {
                let (download, lines) =
                    Download::start(&broadcaster.snapshots, store, self.form).await?;
                self.source = Source::Snapshot(download);
                Some(lines)
            }
            Source::Snapshot(download) => match download.next(store).await? {
                Piece::More(lines) => Some(lines),
                Piece::Last(lines, end) => {
                    self.source = Source::Store(end);
                    Some(lines)
                }
            },
            &mut (Source::Store(from) | Source::Broadcast(from, _)) => {
                // This comes first, so that no batch falls between the read and the broadcast.
                let updates = broadcaster.subscribe();
                let Some(read) = store.read(move |tx| stored::changes(tx, from)).await.ok()? else {
                    self.source = Source::NewSnapshot;
                    return Some(Bytes::new());
                };
                self.source = if read.reached_end {
                    Source::Broadcast(read.cursor, updates)
                } else {
                    Source::Store(read.cursor)
                };
                Some(json_lines(read.messages).into())
            }
        }
    }
}
