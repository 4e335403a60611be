//! Reads the feed's messages from the store: a snapshot if one is needed, and then the changes.
//!
//! A reader needs a snapshot if it has no cursor, or if the change log does not hold its cursor.
//! That happens after compaction, and after a restore from backup.
//!
//! # Invariants
//!
//! - A snapshot's keys, warrants and cursor are read in one transaction.
//! - A snapshot's revocations are read later, a page in each transaction, so the pages may differ
//!   in age. That does no harm, because every change since the snapshot's cursor follows.
//! - No part of a snapshot is read from a database whose restore has not finished.
//! - A heartbeat is sent only by a read that reached the end of the change log.
//! - A read that fails or is cancelled does not move the reader.

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::api_types::feed::{Change, Message, VERSION};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::store::{Cursor, Log, Namespace, Store, StoreError, Tx};

/// The name of the published entry that holds a `Trust`.
pub const TRUST: &str = "trust";

const CHANGES_PER_READ: i64 = 256;
const REVOCATIONS_PER_PAGE: i64 = 10_000;

const DAMAGED: StoreError = StoreError::Damaged("an entry of the feed is not valid");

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
    tx.check_complete()?;
    let mut messages = vec![Message::Snapshot { version: VERSION }];
    if let Some(trust) = tx.entry(Namespace::Published, TRUST, Time::MIN)? {
        messages.push(Message::Part(Change::Trust(parse(&trust)?)));
    }
    for (_name, issued) in tx.entries(Namespace::Warrants, "", Time::MIN)? {
        messages.push(Message::Part(Change::Warrant(parse(&issued)?)));
    }
    let cursor = tx.head(Log::Changes)?;
    Ok(Step { messages, next: Phase::Snapshot { cursor, after: None } })
}

fn continue_snapshot(
    tx: &mut Tx<'_>,
    cursor: Cursor,
    after: Option<RevocationId>,
) -> Result<Step, StoreError> {
    tx.check_complete()?;
    let page = tx.revocations(after, REVOCATIONS_PER_PAGE)?;
    let Some(&(last_id, _)) = page.last() else {
        return Ok(Step { messages: vec![Message::End(cursor)], next: Phase::Changes(cursor) });
    };
    let entries = page.into_iter().map(|(id, expires)| (id, expires.micros())).collect();
    Ok(Step {
        messages: vec![Message::Part(Change::Revoked(entries))],
        next: Phase::Snapshot { cursor, after: Some(last_id) },
    })
}

fn read_changes(tx: &mut Tx<'_>, mut cursor: Cursor) -> Result<Step, StoreError> {
    let Some(entries) = tx.resume(Log::Changes, cursor, CHANGES_PER_READ)? else {
        tracing::debug!(
            position = cursor.position,
            "the change log does not hold the cursor, so a snapshot is sent"
        );
        return start_snapshot(tx);
    };
    let reached_end = entries.len() < CHANGES_PER_READ as usize;
    let mut messages = Vec::with_capacity(entries.len() + 1);
    for entry in entries {
        cursor = entry.cursor;
        let body = RawValue::from_string(entry.body).map_err(|_| DAMAGED)?;
        messages.push(Message::Change { cursor, body });
    }
    if reached_end {
        messages.push(Message::Heartbeat {});
    }
    Ok(Step { messages, next: Phase::Changes(cursor) })
}

fn parse<T: DeserializeOwned>(json: &str) -> Result<T, StoreError> {
    serde_json::from_str(json).map_err(|_| DAMAGED)
}
