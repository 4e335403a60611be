//! Stores the two ordered logs: the changes that gates apply, and the events that people read.
//!
//! # Invariants
//!
//! - Only the one writer appends, and it takes the next position inside its transaction. So the
//!   positions have no gaps, and a reader that has seen one position can see all before it. A
//!   database sequence would promise neither.
//! - Each entry has a random tag. After a restore from backup, positions are used again, and the
//!   tag tells the new entry from the lost one.
//! - Compaction removes entries only from the start, and never removes the last entry, from which
//!   the next position is computed.

use serde::{Deserialize, Serialize};

use super::engine::params;
use super::tx::Row;
use super::{StoreError, Tx};
use crate::policy::time::Time;

/// Tags stay below 2^53, so that a JSON reader that uses floating point reads them exactly.
const TAG_LIMIT: i64 = 1 << 53;

#[derive(Clone, Copy, PartialEq)]
pub enum Log {
    /// What gates apply.
    Changes,
    /// What people read.
    Events,
}

/// Identifies one entry of a log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub position: i64,
    pub tag: i64,
}

/// One entry of a log.
pub struct LogEntry {
    pub cursor: Cursor,
    pub body: String,
}

impl Log {
    pub(super) const fn table(self) -> &'static str {
        match self {
            Self::Changes => "changes",
            Self::Events => "events",
        }
    }
}

impl Tx<'_> {
    pub fn append(&mut self, log: Log, at: Time, body: &str) -> Result<Cursor, StoreError> {
        if log == Log::Changes && self.engine.is_postgres() {
            // PostgreSQL delivers this to the other replicas when the transaction commits.
            self.execute("NOTIFY bailiff", &[])?;
        }
        let position = self.writing()?.last_position(log)? + 1;
        let sql = format!(
            "INSERT INTO {} (position, tag, at, body) VALUES ($1, $2, $3, $4)",
            log.table()
        );
        let tag = fastrand::i64(1..TAG_LIMIT);
        self.execute(&sql, params![position, tag, at, body])?;
        self.cache.heads[log as usize] = Some(position);
        Ok(Cursor { position, tag })
    }

    /// Returns the cursor of the last entry, or position 0 if the log is empty.
    pub fn head(&mut self, log: Log) -> Result<Cursor, StoreError> {
        let sql =
            format!("SELECT position, tag FROM {} ORDER BY position DESC LIMIT 1", log.table());
        Ok(self.row(&sql, &[], read_cursor)?.unwrap_or_default())
    }

    /// Returns the position of [`Self::head`], and reads it only once in a transaction.
    pub fn last_position(&mut self, log: Log) -> Result<i64, StoreError> {
        if let Some(position) = self.cache.heads[log as usize] {
            return Ok(position);
        }
        let position = self.head(log)?.position;
        self.cache.heads[log as usize] = Some(position);
        Ok(position)
    }

    /// Returns the bodies of the changes after `position` that issue a warrant.
    pub fn warrant_changes_since(&mut self, position: i64) -> Result<Vec<String>, StoreError> {
        let sql = r#"SELECT body FROM changes WHERE position > $1 AND body LIKE '{"warrant":%'"#;
        self.rows(sql, params![position], |row| Ok(row.text()?.into()))
    }

    /// Returns up to `limit` entries after `position`, whatever history that position is from.
    pub fn since(
        &mut self,
        log: Log,
        position: i64,
        limit: i64,
    ) -> Result<Vec<LogEntry>, StoreError> {
        let sql = format!(
            "SELECT position, tag, body FROM {} WHERE position > $1 ORDER BY position LIMIT $2",
            log.table()
        );
        self.rows(&sql, params![position, limit], |row| {
            Ok(LogEntry { cursor: read_cursor(row)?, body: row.text()?.into() })
        })
    }

    /// Returns up to `limit` entries after `from`. Returns `None` if the log does not hold that
    /// entry, because it was compacted away or lost in a restore.
    pub fn resume(
        &mut self,
        log: Log,
        from: Cursor,
        limit: i64,
    ) -> Result<Option<Vec<LogEntry>>, StoreError> {
        if !self.holds(log, from)? {
            return Ok(None);
        }
        self.since(log, from.position, limit).map(Some)
    }

    /// Whether the log has the entry that `cursor` names.
    pub fn holds(&mut self, log: Log, cursor: Cursor) -> Result<bool, StoreError> {
        let sql = format!("SELECT position, tag FROM {} WHERE position = $1", log.table());
        Ok(self.row(&sql, params![cursor.position], read_cursor)? == Some(cursor))
    }

    /// Returns the size of the changes after `position`.
    pub fn change_bytes_since(&mut self, position: i64) -> Result<i64, StoreError> {
        let sql = "SELECT COALESCE(SUM(OCTET_LENGTH(body)), 0) FROM changes WHERE position > $1";
        Ok(self.row(sql, params![position], |row| row.number())?.unwrap_or(0))
    }

    /// Whether a cursor is from a history that a restore or a failover has undone. A cursor from
    /// before the start of a compacted log does not count as lost.
    pub fn has_lost(&mut self, log: Log, place: Cursor) -> Result<bool, StoreError> {
        let sql = format!(
            "SELECT position, tag FROM {} WHERE position >= $1 ORDER BY position LIMIT 1",
            log.table()
        );
        let found = self.row(&sql, params![place.position], read_cursor)?;
        Ok(found.is_none_or(|found| found.position == place.position && found != place))
    }
}

fn read_cursor(row: &mut Row<'_>) -> Result<Cursor, StoreError> {
    Ok(Cursor { position: row.number()?, tag: row.number()? })
}
