//! Reads the feed's messages from the store, for the state of this process: a snapshot if one is
//! needed, and then the changes.
//!
//! A reader needs a snapshot if it has no cursor, or if the change log does not hold its cursor.
//!
//! # Invariants
//!
//! - A snapshot's keys, warrants and cursor are read in one transaction.
//! - A snapshot's revocations are read later, a page in each transaction, so the pages may differ
//!   in age. That does no harm, because every change since the snapshot's cursor follows.
//! - A heartbeat is sent only by a read that reached the end of the change log.
//! - A read that fails or is cancelled does not move the reader.

use super::stored;
use crate::api_types::feed::{Change, Message};
use crate::policy::revocation::RevocationId;
use crate::store::{Cursor, Log, Store, StoreError, Tx};

pub struct FeedReader {
    store: Store,
    phase: Phase,
}

#[derive(Clone, Copy)]
enum Phase {
    /// The next read starts a snapshot.
    Start,
    /// The next read continues the snapshot taken at `cursor` with the revocations after `after`.
    Snapshot { cursor: Cursor, after: Option<RevocationId> },
    /// The next read returns the changes after this cursor.
    Changes(Cursor),
}

/// The outcome of one read.
struct Step {
    messages: Vec<Message>,
    next: Phase,
}

impl FeedReader {
    pub fn new(store: Store, from: Option<Cursor>) -> Self {
        Self { store, phase: from.map_or(Phase::Start, Phase::Changes) }
    }

    /// The last change that was read. `None` before and during a snapshot.
    pub fn cursor(&self) -> Option<Cursor> {
        match self.phase {
            Phase::Start | Phase::Snapshot { .. } => None,
            Phase::Changes(cursor) => Some(cursor),
        }
    }

    /// Returns the next messages, and whether the reader has caught up. If it has, the messages end
    /// with a heartbeat.
    pub async fn next(&mut self) -> Result<(Vec<Message>, bool), StoreError> {
        let phase = self.phase;
        let read = move |tx: &mut Tx<'_>| match phase {
            Phase::Start => start_snapshot(tx),
            Phase::Snapshot { cursor, after } => continue_snapshot(tx, cursor, after),
            Phase::Changes(cursor) => read_changes(tx, cursor),
        };
        let Step { messages, next } = self.store.read(read).await?;
        self.phase = next;
        let caught_up = matches!(messages.last(), Some(Message::Heartbeat {}));
        Ok((messages, caught_up))
    }
}

fn start_snapshot(tx: &mut Tx<'_>) -> Result<Step, StoreError> {
    let mut messages = stored::snapshot_start(tx)?;
    for issued in stored::warrants(tx)? {
        messages.push(Message::Part(Change::Warrant(stored::parse(&issued)?)));
    }
    let cursor = tx.head(Log::Changes)?;
    Ok(Step { messages, next: Phase::Snapshot { cursor, after: None } })
}

fn continue_snapshot(
    tx: &mut Tx<'_>,
    cursor: Cursor,
    after: Option<RevocationId>,
) -> Result<Step, StoreError> {
    let page = stored::revocations(tx, after)?;
    let Some(&(last_id, _)) = page.last() else {
        return Ok(Step { messages: vec![Message::End(cursor)], next: Phase::Changes(cursor) });
    };
    Ok(Step {
        messages: vec![Message::Part(Change::Revoked(page))],
        next: Phase::Snapshot { cursor, after: Some(last_id) },
    })
}

fn read_changes(tx: &mut Tx<'_>, cursor: Cursor) -> Result<Step, StoreError> {
    match stored::changes(tx, cursor)? {
        Some(read) => Ok(Step { messages: read.messages, next: Phase::Changes(read.cursor) }),
        None => start_snapshot(tx),
    }
}
