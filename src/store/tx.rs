//! Runs statements in one transaction, on either engine.
//!
//! The queries themselves are methods of [`Tx`] in the neighbouring files.
//!
//! # Invariants
//!
//! - [`Tx::attempt`] keeps all the writes of its closure or none. It reports success only after the
//!   engine has answered every statement that the closure sent.
//! - Once the engine has rolled the transaction back by itself, no further query is sent, because
//!   each one would be committed alone.
//! - The cache agrees with what the transaction would read. A method that writes a cached value
//!   updates or clears it, and a failed attempt clears the whole cache.
//! - No parameter with a NUL character reaches an engine.

use foldhash::{HashMap, HashSet};

use super::engine::{Access, Engine, Value};
use super::{Backlog, Namespace, StoreError};
use crate::policy::time::Time;

pub struct Tx<'a> {
    pub(super) engine: &'a mut dyn Engine,
    pub(super) access: Access,
    pub(super) cache: TxCache,
    /// The error that made the engine roll back the whole transaction.
    rolled_back_by: Option<StoreError>,
}

/// Values that nearly every operation in a group reads. No other transaction can change what this
/// one sees, so each value is read only once.
#[derive(Default)]
pub(super) struct TxCache {
    /// `None` records that there is no such entry.
    pub entries: HashMap<(Namespace, String), Option<CachedEntry>>,
    pub backlog: Option<Backlog>,
    /// The last position of each log, indexed by `Log`.
    pub heads: [Option<i64>; 2],
    /// Handles of leases that are known to have a row in `lineage`.
    pub recorded_leases: HashSet<String>,
}

#[derive(Clone)]
pub(super) struct CachedEntry {
    pub value: String,
    pub expires_at: Option<Time>,
}

/// One row of a result. Each call takes the next column, from left to right.
pub(super) struct Row<'a>(std::slice::Iter<'a, Value<'a>>);

impl<'a> Tx<'a> {
    /// Wraps a connection. The caller begins and ends the transaction.
    pub(super) fn new(engine: &'a mut dyn Engine, access: Access) -> Self {
        Self { engine, access, cache: TxCache::default(), rolled_back_by: None }
    }

    /// Runs `work` in a savepoint, and undoes what it wrote if it fails.
    ///
    /// The inner result is that of `work`. An outer error means that the whole transaction is lost.
    pub fn attempt<T, E: From<StoreError>>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<Result<T, E>, StoreError> {
        self.with_engine(|engine| {
            engine.flush()?;
            engine.send("SAVEPOINT attempt", &[])
        })?;
        // Waiting for the release brings out the error of any write that was only sent.
        let result = work(self).and_then(|done| {
            self.with_engine(|engine| engine.script("RELEASE attempt"))?;
            Ok(done)
        });
        if result.is_err() {
            // The errors of unanswered statements don't matter, since those are about to be undone.
            let _ = self.engine.flush();
            self.cache = TxCache::default();
            self.with_engine(|engine| engine.script("ROLLBACK TO attempt"))?;
            self.engine.script("RELEASE attempt")?;
        }
        Ok(result)
    }

    /// Runs a query, and makes a value from each row with `read`.
    pub(super) fn rows<T>(
        &mut self,
        sql: &str,
        parameters: &[Value<'_>],
        mut read: impl FnMut(&mut Row<'_>) -> Result<T, StoreError>,
    ) -> Result<Vec<T>, StoreError> {
        refuse_nul(parameters)?;
        let mut rows = Vec::new();
        let mut each = |columns: &[Value<'_>]| {
            rows.push(read(&mut Row(columns.iter()))?);
            Ok(())
        };
        self.with_engine(|engine| engine.query(sql, parameters, &mut each))?;
        Ok(rows)
    }

    /// Runs a query that has one row at most.
    pub(super) fn row<T>(
        &mut self,
        sql: &str,
        parameters: &[Value<'_>],
        read: impl FnMut(&mut Row<'_>) -> Result<T, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        Ok(self.rows(sql, parameters, read)?.pop())
    }

    /// Returns this transaction if it may write.
    pub fn writing(&mut self) -> Result<&mut Self, StoreError> {
        match self.access {
            Access::Write => Ok(self),
            Access::Read => Err(StoreError::NeedsWrite),
        }
    }

    /// Sends a write that has no results. Its error may be returned by a later call.
    pub(super) fn execute(
        &mut self,
        sql: &str,
        parameters: &[Value<'_>],
    ) -> Result<(), StoreError> {
        refuse_nul(parameters)?;
        self.writing()?.with_engine(|engine| engine.send(sql, parameters))
    }

    /// Returns the end of a condition that a column is among the results of `query`. With `IN`,
    /// PostgreSQL may plan a join that scans the whole table, while an array makes it use the
    /// index.
    pub(super) fn among(&self, query: &str) -> String {
        if self.engine.is_postgres() {
            format!("= ANY (ARRAY ({query}))")
        } else {
            format!("IN ({query})")
        }
    }

    /// Works like [`Self::among`], for the JSON list of texts in `$1`. If the statement has another
    /// condition that an index could serve, join [`Self::listed`] instead: a plan that PostgreSQL
    /// made for a small table may use only that other condition.
    pub(super) fn among_listed(&self) -> String {
        self.among(self.listed())
    }

    /// Returns a query for the texts of the JSON list in `$1`, in a column named `value`.
    pub(super) fn listed(&self) -> &'static str {
        if self.engine.is_postgres() {
            r#"SELECT value COLLATE "C" AS value FROM json_array_elements_text($1::text::json)"#
        } else {
            "SELECT value FROM json_each($1)"
        }
    }

    /// Returns the column that holds the physical address of a row.
    pub(super) fn place(&self) -> &'static str {
        if self.engine.is_postgres() { "ctid" } else { "rowid" }
    }

    /// Uses the engine, unless the engine has rolled the transaction back.
    fn with_engine(
        &mut self,
        statement: impl FnOnce(&mut dyn Engine) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        if let Some(error) = &self.rolled_back_by {
            return Err(error.clone());
        }
        let result = statement(self.engine);
        if let Err(error) = &result
            && self.engine.has_rolled_back()
        {
            self.rolled_back_by = Some(error.clone());
        }
        result
    }
}

/// PostgreSQL can't store a NUL character, and both engines must behave alike.
fn refuse_nul(parameters: &[Value<'_>]) -> Result<(), StoreError> {
    let has_nul = |value: &_| matches!(value, Value::Text(Some(text)) if text.contains('\0'));
    if parameters.iter().any(has_nul) { Err(StoreError::Nul) } else { Ok(()) }
}

const BAD_COLUMN: StoreError = StoreError::Damaged("a column is missing or has the wrong type");

impl<'a> Row<'a> {
    pub fn optional_number(&mut self) -> Result<Option<i64>, StoreError> {
        match self.0.next() {
            Some(Value::Number(number)) => Ok(*number),
            // SQLite's `NULL` has no type, and arrives as text.
            Some(Value::Text(None)) => Ok(None),
            Some(Value::Text(Some(_))) | None => Err(BAD_COLUMN),
        }
    }

    pub fn optional_text(&mut self) -> Result<Option<&'a str>, StoreError> {
        match self.0.next() {
            Some(Value::Text(text)) => Ok(*text),
            Some(Value::Number(_)) | None => Err(BAD_COLUMN),
        }
    }

    pub fn optional_time(&mut self) -> Result<Option<Time>, StoreError> {
        Ok(self.optional_number()?.map(Time::from_micros))
    }

    pub fn number(&mut self) -> Result<i64, StoreError> {
        self.optional_number()?.ok_or(BAD_COLUMN)
    }

    pub fn text(&mut self) -> Result<&'a str, StoreError> {
        self.optional_text()?.ok_or(BAD_COLUMN)
    }

    pub fn time(&mut self) -> Result<Time, StoreError> {
        self.optional_time()?.ok_or(BAD_COLUMN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_written_after_the_engine_has_given_up_the_transaction() {
        let mut engine = rusqlite::Connection::open_in_memory().unwrap();
        engine.execute_batch("CREATE TABLE t (v TEXT); PRAGMA max_page_count = 4; BEGIN").unwrap();
        let mut tx = Tx::new(&mut engine, Access::Write);
        let insert = "INSERT INTO t VALUES ($1)";
        let full = tx.attempt(|tx| tx.execute(insert, &[(&"x".repeat(100_000)).into()]));
        let after = tx.execute(insert, &["alone".into()]);
        for error in [full.unwrap_err(), after.unwrap_err()] {
            assert_eq!(error.to_string(), "database or disk is full");
        }
        assert_eq!(engine.query_row("SELECT COUNT(*) FROM t", [], |row| row.get(0)), Ok(0));
    }
}
