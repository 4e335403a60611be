//! Sends one gate a snapshot: the current keys, the shared pages, and the changes since those.
//!
//! The changes are sent as parts of the snapshot, before its `end`. A gate may be serving while it
//! downloads, for example after a failover. If the snapshot ended at the cursor of the shared pages,
//! that gate would drop its newer warrants until it had caught up again.
//!
//! # Invariants
//!
//! - A snapshot ends at a cursor that was the end of the log after the gate asked. Its keys and its
//!   warrants are exactly those of that cursor.
//! - A snapshot ends only if the log leads from the cursor of the pages to that cursor. After a
//!   restore, a failover or a compaction it may not. Then the pages are discarded.

use bytes::Bytes;

use super::snapshots::{Form, Pages, Snapshots};
use crate::api_types::feed::{Change, Message};
use crate::feed::blocks::json_lines;
use crate::feed::stored;
use crate::store::{Cursor, Log, Store, StoreError, Tx};

/// A newer snapshot is built when the changes since the current snapshot are larger than this.
const MAX_CHANGE_BYTES: i64 = 1 << 20;

pub struct Download {
    pages: Pages,
    /// The gate has the changes up to this cursor, once it has the pages.
    sent: Cursor,
    end: Cursor,
}

/// What a download sends next.
pub enum Piece {
    More(Bytes),
    /// The snapshot ends with these lines, at this cursor.
    Last(Bytes, Cursor),
}

/// What the store says when a download starts.
struct Start {
    lines: Bytes,
    head: Cursor,
    /// The size of the changes since the pages. `None` if the log does not hold their cursor.
    change_bytes: Option<i64>,
}

impl Download {
    /// Returns the download and its first lines, or `None` if the store cannot be read.
    pub async fn start(snapshots: &Snapshots, store: &Store, form: Form) -> Option<(Self, Bytes)> {
        let mut may_replace = true;
        loop {
            let mut pages = snapshots.open(store, form);
            let sent = pages.cursor().await.ok()?;
            let start = store.read(move |tx| read_start(tx, sent)).await.ok()?;
            match start.change_bytes {
                None => pages.discard(),
                Some(bytes) if bytes > MAX_CHANGE_BYTES && may_replace => {
                    snapshots.replace(form, pages);
                }
                Some(_) => return Some((Self { pages, sent, end: start.head }, start.lines)),
            }
            if !std::mem::take(&mut may_replace) {
                return None;
            }
        }
    }

    /// Returns `None` if the snapshot can't be finished. The gate must then start again.
    pub async fn next(&mut self, store: &Store) -> Option<Piece> {
        if let Some(page) = self.pages.next().await.ok()? {
            // A gate on a fast link must not keep the worker from the other gates' heartbeats.
            tokio::task::yield_now().await;
            return Some(Piece::More(page));
        }
        let Self { sent, end, .. } = *self;
        if sent == end {
            return Some(Piece::Last(json_lines([Message::End(end)]).into(), end));
        }
        let Some((lines, reached)) = store.read(move |tx| read_parts(tx, sent, end)).await.ok()?
        else {
            tracing::debug!(position = sent.position, "a snapshot can't be brought up to date");
            self.pages.discard();
            return None;
        };
        self.sent = reached;
        Some(Piece::More(lines))
    }
}

fn read_start(tx: &mut Tx<'_>, pages: Cursor) -> Result<Start, StoreError> {
    let lines = json_lines(stored::snapshot_start(tx)?).into();
    let is_held = tx.holds(Log::Changes, pages)?;
    let change_bytes = is_held.then(|| tx.change_bytes_since(pages.position)).transpose()?;
    Ok(Start { lines, head: tx.head(Log::Changes)?, change_bytes })
}

/// Returns some of the changes between two cursors as parts, and the cursor of the last of them.
/// Returns `None` if the log does not lead on from `from`, or if this release can't read a change.
fn read_parts(
    tx: &mut Tx<'_>,
    from: Cursor,
    to: Cursor,
) -> Result<Option<(Bytes, Cursor)>, StoreError> {
    let limit = (to.position - from.position).clamp(0, stored::CHANGES_PER_READ);
    let entries = tx.resume(Log::Changes, from, limit)?.unwrap_or_default();
    let Some(reached) = entries.last().map(|entry| entry.cursor) else { return Ok(None) };
    let mut parts = Vec::new();
    for entry in entries {
        match serde_json::from_str(&entry.body) {
            Ok(change @ (Change::Revoked(_) | Change::Warrant(_) | Change::Lifted(_))) => {
                parts.push(Message::Part(change));
            }
            // The gate has the newest keys already, and a snapshot makes it forget every lease.
            Ok(Change::Trust(_) | Change::Ended(_) | Change::Renewed { .. }) => {}
            Err(_) => return Ok(None),
        }
    }
    Ok(Some((json_lines(parts).into(), reached)))
}
