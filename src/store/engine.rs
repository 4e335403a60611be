//! Defines what the store needs from a database connection, which SQLite and PostgreSQL both
//! provide.
//!
//! Every column is a whole number or text, because those behave alike in both engines.

use super::StoreError;
use crate::policy::time::Time;

/// What a transaction may do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Access {
    Read,
    Write,
}

/// One blocking connection. In SQL text, parameters are written `$1`, `$2` and so on.
pub(super) trait Engine {
    fn is_postgres(&self) -> bool;

    /// Whether the connection is of no more use, while a new connection may work.
    fn is_closed(&self) -> bool;

    /// After a full disk or an I/O error, SQLite may have ended the transaction by itself.
    fn has_rolled_back(&self) -> bool {
        false
    }

    /// Begins a transaction. A writing transaction waits until it is the only one that writes.
    fn begin(&mut self, access: Access) -> Result<(), StoreError>;

    fn commit(&mut self) -> Result<(), StoreError> {
        self.script("COMMIT")
    }

    /// Runs statements that have no parameters and no results.
    fn script(&mut self, sql: &str) -> Result<(), StoreError>;

    /// Runs one statement, and calls `each` with every row of its result.
    fn query(
        &mut self,
        sql: &str,
        parameters: &[Value<'_>],
        each: EachRow<'_>,
    ) -> Result<(), StoreError>;

    /// Sends a statement that has no results. The engine need not wait for it, so its error may be
    /// returned by a later call.
    fn send(&mut self, sql: &str, parameters: &[Value<'_>]) -> Result<(), StoreError> {
        self.query(sql, parameters, &mut |_| Ok(()))
    }

    /// Waits for every statement that was sent, and returns the first error.
    fn flush(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Says whether the next statements may take minutes without that being a fault.
    fn expect_bulk(&mut self, _bulk: bool) {}
}

pub(super) type EachRow<'a> = &'a mut dyn FnMut(&[Value<'_>]) -> Result<(), StoreError>;

/// A parameter of a statement, or a column of a result. `None` is `NULL`.
///
/// It does not implement `Debug`, so that it can't end up in a log line.
#[derive(Clone, Copy)]
pub(super) enum Value<'a> {
    Number(Option<i64>),
    Text(Option<&'a str>),
}

impl From<i64> for Value<'_> {
    fn from(number: i64) -> Self {
        Self::Number(Some(number))
    }
}

impl From<usize> for Value<'_> {
    fn from(count: usize) -> Self {
        Self::Number(Some(i64::try_from(count).unwrap_or(i64::MAX)))
    }
}

impl From<Time> for Value<'_> {
    fn from(time: Time) -> Self {
        Self::Number(Some(time.micros()))
    }
}

impl From<Option<Time>> for Value<'_> {
    fn from(time: Option<Time>) -> Self {
        Self::Number(time.map(Time::micros))
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(Some(text))
    }
}

impl<'a> From<&'a String> for Value<'a> {
    fn from(text: &'a String) -> Self {
        Self::Text(Some(text))
    }
}

impl<'a> From<Option<&'a str>> for Value<'a> {
    fn from(text: Option<&'a str>) -> Self {
        Self::Text(text)
    }
}

/// Makes a statement's list of parameters from values of different types.
macro_rules! params {
    ($($value:expr),* $(,)?) => { &[$(super::engine::Value::from($value)),*] };
}
pub(super) use params;
