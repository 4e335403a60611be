//! Reads the feed out of a store: a snapshot if need be, then changes.

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::api_types::feed::{Change, Message, VERSION};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::store::{Cursor, Log, Namespace, Store, StoreError, Tx};

/// The name of the published entry that holds a `Trust`.
pub const TRUST: &str = "trust";

const CHANGES: i64 = 256;
const REVOCATIONS: i64 = 10_000;

pub struct Reader {
    store: Store,
    place: Place,
}

#[derive(Clone, Copy)]
enum Place {
    Start,
    /// In a snapshot that began at `cursor`. Its pages are read at different times, which does no
    /// harm: the changes since are applied after it.
    Paging {
        cursor: Cursor,
        after: Option<RevocationId>,
    },
    At(Cursor),
}

impl Reader {
    pub fn new(store: Store, from: Option<Cursor>) -> Self {
        Self { store, place: from.map_or(Place::Start, Place::At) }
    }

    /// `None` in a snapshot.
    pub fn cursor(&self) -> Option<Cursor> {
        if let Place::At(cursor) = self.place { Some(cursor) } else { None }
    }

    /// The next messages, and whether they are all there is; if so, they end with a heartbeat.
    pub async fn next(&mut self) -> Result<(Vec<Message>, bool), StoreError> {
        let place = self.place;
        let (messages, place) = self.store.read(move |tx| place.advance(tx)).await?;
        self.place = place;
        let caught_up = matches!(messages.last(), Some(Message::Heartbeat {}));
        Ok((messages, caught_up))
    }
}

impl Place {
    fn advance(self, tx: &mut Tx<'_>) -> Result<(Vec<Message>, Self), StoreError> {
        if !matches!(self, Self::At(_)) {
            tx.check_complete()?;
        }
        match self {
            Self::Start => {
                let mut messages = vec![Message::Snapshot { version: VERSION }];
                if let Some(trust) = tx.entry(Namespace::Published, TRUST, Time::MIN)? {
                    messages.push(Message::Part(Change::Trust(parse(&trust)?)));
                }
                for (_, issued) in tx.entries(Namespace::Warrants, "", Time::MIN)? {
                    messages.push(Message::Part(Change::Warrant(parse(&issued)?)));
                }
                Ok((messages, Self::Paging { cursor: tx.head(Log::Changes)?, after: None }))
            }
            Self::Paging { cursor, after } => {
                let page = tx.revocations(after, REVOCATIONS)?;
                let Some(&(last, _)) = page.last() else {
                    return Ok((vec![Message::End(cursor)], Self::At(cursor)));
                };
                let entries =
                    page.into_iter().map(|(id, expires)| (id, expires.micros())).collect();
                Ok((
                    vec![Message::Part(Change::Revoked(entries))],
                    Self::Paging { cursor, after: Some(last) },
                ))
            }
            Self::At(cursor) => {
                let Some(logged) = tx.resume(Log::Changes, cursor, CHANGES)? else {
                    return Self::Start.advance(tx);
                };
                let (last, all) = (
                    logged.last().map_or(cursor, |last| last.cursor),
                    logged.len() < CHANGES as usize,
                );
                let mut messages = Vec::with_capacity(logged.len() + 1);
                for entry in logged {
                    let body = RawValue::from_string(entry.body).map_err(|_| DAMAGED)?;
                    messages.push(Message::Change { cursor: entry.cursor, body });
                }
                messages.extend(all.then_some(Message::Heartbeat {}));
                Ok((messages, Self::At(last)))
            }
        }
    }
}

const DAMAGED: StoreError = StoreError::Damaged("an entry of the feed is not valid");

fn parse<T: DeserializeOwned>(json: &str) -> Result<T, StoreError> {
    serde_json::from_str(json).map_err(|_| DAMAGED)
}
