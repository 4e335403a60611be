//! Reads the pieces of the feed from the authority's store.
//!
//! No piece of a snapshot is read from a database whose restore has not finished.

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::api_types::feed::{Change, Message, VERSION};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::store::{Cursor, Log, Namespace, StoreError, Tx};

/// The name of the published entry that holds a `Trust`.
pub const TRUST: &str = "trust";

pub const CHANGES_PER_READ: i64 = 256;
const REVOCATIONS_PER_PAGE: i64 = 10_000;

const DAMAGED: StoreError = StoreError::Damaged("an entry of the feed is not valid");

/// The outcome of one read of the change log.
pub struct Changes {
    pub messages: Vec<Message>,
    /// The last change that was read.
    pub cursor: Cursor,
    /// Only then do the messages end with a heartbeat.
    pub reached_end: bool,
}

/// Returns the first messages of a snapshot, up to and including its keys.
pub fn snapshot_start(tx: &mut Tx<'_>) -> Result<Vec<Message>, StoreError> {
    tx.check_complete()?;
    let mut messages = vec![Message::Snapshot { version: VERSION }];
    if let Some(trust) = tx.entry(Namespace::Published, TRUST, Time::MIN)? {
        messages.push(Message::Part(Change::Trust(parse(&trust)?)));
    }
    Ok(messages)
}

/// Returns the JSON of every warrant.
pub fn warrants(tx: &mut Tx<'_>) -> Result<Vec<String>, StoreError> {
    tx.check_complete()?;
    let entries = tx.entries(Namespace::Warrants, "", Time::MIN)?;
    Ok(entries.into_iter().map(|(_name, json)| json).collect())
}

/// Returns a page of ids and their expiries. The page is empty after the last id.
pub fn revocations(
    tx: &mut Tx<'_>,
    after: Option<RevocationId>,
) -> Result<Vec<(RevocationId, i64)>, StoreError> {
    tx.check_complete()?;
    let page = tx.revocations(after, REVOCATIONS_PER_PAGE)?;
    Ok(page.into_iter().map(|(id, expires)| (id, expires.micros())).collect())
}

/// Returns the next changes after `cursor`, or `None` if the log does not hold that cursor. That
/// happens after compaction, and after a restore from backup.
pub fn changes(tx: &mut Tx<'_>, mut cursor: Cursor) -> Result<Option<Changes>, StoreError> {
    let Some(entries) = tx.resume(Log::Changes, cursor, CHANGES_PER_READ)? else {
        tracing::debug!(
            position = cursor.position,
            "the change log does not hold the cursor, so a snapshot is sent"
        );
        return Ok(None);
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
    Ok(Some(Changes { messages, cursor, reached_end }))
}

pub fn parse<T: DeserializeOwned>(json: &str) -> Result<T, StoreError> {
    serde_json::from_str(json).map_err(|_| DAMAGED)
}
