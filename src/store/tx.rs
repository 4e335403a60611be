//! A transaction, on either engine. Columns are whole numbers or text, and nothing else.

use foldhash::HashMap;

use super::engine::{Engine, Parameter};
use super::{Namespace, StoreError};
use crate::policy::time::Time;

pub struct Tx<'a> {
    pub(super) engine: &'a mut dyn Engine,
    pub(super) writable: bool,
    pub(super) seen: Seen,
    /// The error that made the engine give up the whole transaction.
    lost: Option<StoreError>,
}

/// What nearly every operation of a group asks for. Nobody else can change it during the
/// transaction, so it is read once; whatever writes it here updates or forgets it.
#[derive(Default)]
pub(super) struct Seen {
    pub entries: HashMap<(Namespace, String), Option<Expiring>>,
    pub next_expiry: Option<Option<Time>>,
    /// The last position of each log.
    pub heads: [Option<i64>; 2],
}

/// An entry's value, and its expiry.
type Expiring = (String, Option<Time>);

/// Gives up its columns from left to right.
pub(super) struct Row<'a>(std::slice::Iter<'a, Parameter<'a>>);

impl<'a> Tx<'a> {
    pub(super) fn new(engine: &'a mut dyn Engine, writable: bool) -> Self {
        Self { engine, writable, seen: Seen::default(), lost: None }
    }

    /// Runs `work`, and undoes what it wrote if it fails.
    pub fn attempt<T, E: From<StoreError>>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<Result<T, E>, StoreError> {
        self.ask(|engine| engine.settle().and_then(|()| engine.send("SAVEPOINT attempt", &[])))?;
        // Waiting for the release brings out the error of any write that was only sent.
        let result = work(self).and_then(|done| {
            self.ask(|engine| engine.script("RELEASE attempt"))?;
            Ok(done)
        });
        if result.is_err() {
            let _ = self.engine.settle();
            self.seen = Seen::default();
            self.ask(|engine| engine.script("ROLLBACK TO attempt"))?;
            self.engine.script("RELEASE attempt")?;
        }
        Ok(result)
    }

    pub(super) fn rows<T>(
        &mut self,
        sql: &str,
        parameters: &[Parameter<'_>],
        mut read: impl FnMut(&mut Row<'_>) -> Result<T, StoreError>,
    ) -> Result<Vec<T>, StoreError> {
        refuse_nul(parameters)?;
        let mut rows = Vec::new();
        let mut each = |columns: &[Parameter<'_>]| {
            rows.push(read(&mut Row(columns.iter()))?);
            Ok(())
        };
        self.ask(|engine| engine.query(sql, parameters, &mut each))?;
        Ok(rows)
    }

    pub(super) fn row<T>(
        &mut self,
        sql: &str,
        parameters: &[Parameter<'_>],
        read: impl FnMut(&mut Row<'_>) -> Result<T, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        Ok(self.rows(sql, parameters, read)?.pop())
    }

    /// This transaction, if it may write.
    pub fn writing(&mut self) -> Result<&mut Self, StoreError> {
        if self.writable { Ok(self) } else { Err(StoreError::NeedsWrite) }
    }

    pub(super) fn execute(
        &mut self,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<(), StoreError> {
        refuse_nul(parameters)?;
        self.writing()?.ask(|engine| engine.send(sql, parameters))
    }

    /// As `rows`, for a write that may touch millions of them.
    pub(super) fn bulk<T>(
        &mut self,
        sql: &str,
        parameters: &[Parameter<'_>],
        read: impl FnMut(&mut Row<'_>) -> Result<T, StoreError>,
    ) -> Result<Vec<T>, StoreError> {
        self.writing()?.engine.expect_bulk(true);
        let rows = self.rows(sql, parameters, read);
        self.engine.expect_bulk(false);
        rows
    }

    /// Once the transaction is lost nothing more is sent, since each statement would commit alone.
    fn ask(
        &mut self,
        statement: impl FnOnce(&mut dyn Engine) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        self.lost.clone().map_or(Ok(()), Err)?;
        statement(self.engine).inspect_err(|error| {
            self.lost = self.engine.has_rolled_back().then(|| error.clone());
        })
    }
}

/// PostgreSQL can't store one, and both engines are to behave alike.
fn refuse_nul(parameters: &[Parameter<'_>]) -> Result<(), StoreError> {
    let has_nul = |value: &_| matches!(value, Parameter::Text(Some(text)) if text.contains('\0'));
    if parameters.iter().any(has_nul) { Err(StoreError::Nul) } else { Ok(()) }
}

const MISSING: StoreError = StoreError::Damaged("a column is missing or has the wrong type");

impl<'a> Row<'a> {
    pub fn optional_number(&mut self) -> Result<Option<i64>, StoreError> {
        match self.0.next() {
            Some(Parameter::Number(number)) => Ok(*number),
            Some(Parameter::Text(None)) => Ok(None),
            _ => Err(MISSING),
        }
    }

    pub fn optional_text(&mut self) -> Result<Option<&'a str>, StoreError> {
        match self.0.next() {
            Some(Parameter::Text(text)) => Ok(*text),
            _ => Err(MISSING),
        }
    }

    pub fn optional_time(&mut self) -> Result<Option<Time>, StoreError> {
        Ok(self.optional_number()?.map(Time::from_micros))
    }

    pub fn number(&mut self) -> Result<i64, StoreError> {
        self.optional_number()?.ok_or(MISSING)
    }

    pub fn text(&mut self) -> Result<&'a str, StoreError> {
        self.optional_text()?.ok_or(MISSING)
    }

    pub fn time(&mut self) -> Result<Time, StoreError> {
        self.optional_time()?.ok_or(MISSING)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_written_after_the_engine_has_given_up_the_transaction() {
        let mut engine = rusqlite::Connection::open_in_memory().unwrap();
        engine.execute_batch("CREATE TABLE t (v TEXT); PRAGMA max_page_count = 4; BEGIN").unwrap();
        let mut tx = Tx::new(&mut engine, true);
        let insert = "INSERT INTO t VALUES ($1)";
        let full = tx.attempt(|tx| tx.execute(insert, &[(&"x".repeat(100_000)).into()]));
        let after = tx.execute(insert, &["alone".into()]);
        for error in [full.unwrap_err(), after.unwrap_err()] {
            assert_eq!(error.to_string(), "database or disk is full");
        }
        assert_eq!(engine.query_row("SELECT COUNT(*) FROM t", [], |row| row.get(0)), Ok(0));
    }
}
