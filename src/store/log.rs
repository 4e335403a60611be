//! The two ordered logs. Only the one writer adds to them, so positions become visible in order
//! and a reader that has seen one has seen all before it.

use serde::{Deserialize, Serialize};

use super::engine::with;
use super::tx::Row;
use super::{StoreError, Tx};
use crate::policy::time::Time;

#[derive(Clone, Copy, PartialEq)]
pub enum Log {
    /// What gates apply.
    Changes,
    /// What people read.
    Events,
}

/// A place in a log. The tag is random, so after a restore the same position is another place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub position: i64,
    pub tag: i64,
}

pub struct Logged {
    pub cursor: Cursor,
    pub body: String,
}

impl Log {
    const fn table(self) -> &'static str {
        match self {
            Self::Changes => "changes",
            Self::Events => "events",
        }
    }
}

impl Tx<'_> {
    pub fn append(&mut self, log: Log, at: Time, body: &str) -> Result<Cursor, StoreError> {
        if log == Log::Changes && self.engine.is_postgres() {
            self.execute("NOTIFY bailiff", &[])?;
        }
        let position = 1 + match self.writing()?.seen.heads[log as usize] {
            Some(head) => head,
            None => self.head(log)?.position,
        };
        let sql = format!(
            "INSERT INTO {} (position, tag, at, body) VALUES ($1, $2, $3, $4)",
            log.table()
        );
        // Small enough for any JSON reader.
        let tag = fastrand::i64(1..1 << 53);
        self.execute(&sql, with![position, tag, at, body])?;
        self.seen.heads[log as usize] = Some(position);
        Ok(Cursor { position, tag })
    }

    pub fn head(&mut self, log: Log) -> Result<Cursor, StoreError> {
        let sql =
            format!("SELECT position, tag FROM {} ORDER BY position DESC LIMIT 1", log.table());
        Ok(self.row(&sql, &[], cursor)?.unwrap_or_default())
    }

    pub fn since(
        &mut self,
        log: Log,
        position: i64,
        limit: i64,
    ) -> Result<Vec<Logged>, StoreError> {
        let sql = format!(
            "SELECT position, tag, body FROM {} WHERE position > $1 ORDER BY position LIMIT $2",
            log.table()
        );
        self.rows(&sql, with![position, limit], |row| {
            Ok(Logged { cursor: cursor(row)?, body: row.text()?.into() })
        })
    }

    /// What follows a cursor. `None` if the log was compacted past it, or is not the one it was in.
    pub fn resume(
        &mut self,
        log: Log,
        from: Cursor,
        limit: i64,
    ) -> Result<Option<Vec<Logged>>, StoreError> {
        let sql = format!("SELECT position, tag FROM {} WHERE position = $1", log.table());
        let known = self.row(&sql, with![from.position], cursor)? == Some(from);
        known.then(|| self.since(log, from.position, limit)).transpose()
    }

    /// Whether a cursor is from a history that a restore or a failover has undone.
    pub fn has_lost(&mut self, log: Log, place: Cursor) -> Result<bool, StoreError> {
        let sql = format!(
            "SELECT position, tag FROM {} WHERE position >= $1 ORDER BY position LIMIT 1",
            log.table()
        );
        let found = self.row(&sql, with![place.position], cursor)?;
        Ok(found.is_none_or(|found| found.position == place.position && found != place))
    }

    /// Drops the start of a log: what is from before `horizon`, and whatever exceeds `most` entries.
    /// The last entry always stays, to count on from.
    pub fn compact(&mut self, log: Log, horizon: Time, most: i64) -> Result<(), StoreError> {
        let (table, head) = (log.table(), self.head(log)?.position);
        let sql = format!("SELECT position FROM {table} WHERE at >= $1 ORDER BY position LIMIT 1");
        let first_kept = self.row(&sql, with![horizon], |row| row.number())?.unwrap_or(head);
        let sql = format!("DELETE FROM {table} WHERE position < $1");
        self.bulk(&sql, with![first_kept.max(head - most + 1)], |_| Ok(())).map(drop)
    }
}

fn cursor(row: &mut Row<'_>) -> Result<Cursor, StoreError> {
    Ok(Cursor { position: row.number()?, tag: row.number()? })
}
