//! What SQLite and PostgreSQL each provide.

use super::StoreError;
use crate::policy::time::Time;

pub(super) trait Engine {
    fn is_postgres(&self) -> bool;
    fn is_closed(&self) -> bool;
    /// After a full disk or an I/O error, SQLite may have ended the transaction by itself.
    fn has_rolled_back(&self) -> bool {
        false
    }
    /// A writing transaction waits until it is the only one.
    fn begin(&mut self, writing: bool) -> Result<(), StoreError>;
    /// Statements without parameters or results.
    fn script(&mut self, sql: &str) -> Result<(), StoreError>;
    /// Parameters are written `$1`, `$2` and so on.
    fn query(
        &mut self,
        sql: &str,
        parameters: &[Parameter<'_>],
        each: EachRow<'_>,
    ) -> Result<(), StoreError>;
    /// A statement without results. Its error may come from a later call instead.
    fn send(&mut self, sql: &str, parameters: &[Parameter<'_>]) -> Result<(), StoreError> {
        self.query(sql, parameters, &mut |_| Ok(()))
    }
    /// Waits for all that was sent.
    fn settle(&mut self) -> Result<(), StoreError> {
        Ok(())
    }
    /// Whether the next statements may rightly take minutes.
    fn expect_bulk(&mut self, _bulk: bool) {}
}

pub(super) type EachRow<'a> = &'a mut dyn FnMut(&[Parameter<'_>]) -> Result<(), StoreError>;

/// A value going into a statement or coming out of one.
#[derive(Clone, Copy)]
pub(super) enum Parameter<'a> {
    Number(Option<i64>),
    Text(Option<&'a str>),
}

macro_rules! parameter_from {
    ($($value:ident: $from:ty => $parameter:expr,)*) => {
        $(impl<'a> From<$from> for Parameter<'a> {
            fn from($value: $from) -> Self {
                $parameter
            }
        })*
    };
}

parameter_from! {
    number: i64 => Self::Number(Some(number)),
    time: Time => Self::Number(Some(time.micros())),
    time: Option<Time> => Self::Number(time.map(Time::micros)),
    text: &'a str => Self::Text(Some(text)),
    text: &'a String => Self::Text(Some(text)),
    text: Option<&'a str> => Self::Text(text),
}

/// A statement's parameters.
macro_rules! with {
    ($($value:expr),* $(,)?) => { &[$(super::engine::Parameter::from($value)),*] };
}
pub(super) use with;
