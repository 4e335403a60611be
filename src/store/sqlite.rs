//! Connects the store to an embedded SQLite database.

use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::config::DbConfig;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags, StatementStatus, TransactionState};
use smallvec::SmallVec;

use super::StoreError;
use super::engine::{Access, EachRow, Engine, Value};

/// How long to wait for a lock that another connection holds.
const BUSY_TIMEOUT: Duration = Duration::from_secs(3);
const CACHED_STATEMENTS: usize = 128;
/// The writer logs a statement that takes more steps of SQLite's virtual machine than this, which
/// is a few thousand rows. A test relies on that line to find statements that scan.
const MANY_STEPS: i32 = 20_000;

/// Opens the database for reading and writing, and creates it if it does not exist.
pub fn open(file: &Path) -> Result<Connection, StoreError> {
    // SQLite would let everyone read a new file, and its write-ahead log gets the same mode. So the
    // file is created here. If that fails although the file is missing, SQLite reports the cause.
    let _ = std::fs::File::options().write(true).create_new(true).mode(0o600).open(file);
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
    let connection = configure(Connection::open_with_flags(file, flags)?)?;
    // With a write-ahead log, only `FULL` makes a commit survive a power cut. The cache fills only
    // as it is used; it is large enough for the indexes that a large revocation changes.
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;
         PRAGMA cache_size = -131072; PRAGMA temp_store = MEMORY; PRAGMA journal_size_limit = 67108864;",
    )?;
    Ok(connection)
}

/// Opens a database that may be in use, without creating any file.
pub fn open_read_only(file: &Path) -> Result<Connection, StoreError> {
    // The write-ahead log is next to the real file, and not next to a link to that file.
    let file = &file.canonicalize().unwrap_or_else(|_| file.into());
    // Even a reader creates the log's files, unless it is told that nobody writes.
    let at_rest = !file.with_file_name(wal_name(file)).exists();
    let name = percent_encode(file.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    let uri = format!("file:{name}?immutable={}", u8::from(at_rest));
    configure(Connection::open_with_flags(uri, flags)?)
}

fn wal_name(file: &Path) -> std::ffi::OsString {
    let mut name = file.file_name().unwrap_or_default().to_owned();
    name.push("-wal");
    name
}

fn configure(connection: Connection) -> Result<Connection, StoreError> {
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
    // Otherwise SQLite plans some statements again each time that their parameters are set.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    Ok(connection)
}

impl Engine for Connection {
    fn is_postgres(&self) -> bool {
        false
    }

    fn is_closed(&self) -> bool {
        false
    }

    fn has_rolled_back(&self) -> bool {
        self.is_autocommit()
    }

    fn begin(&mut self, access: Access) -> Result<(), StoreError> {
        self.script(match access {
            Access::Read => "BEGIN",
            Access::Write => "BEGIN IMMEDIATE",
        })
    }

    fn script(&mut self, sql: &str) -> Result<(), StoreError> {
        // A single statement, such as `COMMIT`, goes through the cache of prepared statements.
        if sql.contains(';') {
            Ok(self.execute_batch(sql)?)
        } else {
            self.query(sql, &[], &mut |_| Ok(()))
        }
    }

    fn query(
        &mut self,
        sql: &str,
        parameters: &[Value<'_>],
        each: EachRow<'_>,
    ) -> Result<(), StoreError> {
        // SQLite would take `$2` for a name, and number it by where it first appears.
        let mut statement = self.prepare_cached(&sql.replace('$', "?"))?;
        for (position, parameter) in (1..).zip(parameters) {
            match parameter {
                Value::Number(number) => {
                    statement.raw_bind_parameter::<usize, _>(position, number)?
                }
                Value::Text(text) => statement.raw_bind_parameter::<usize, _>(position, text)?,
            }
        }
        let width = statement.column_count();
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()? {
            let columns = (0..width).map(|at| match row.get_ref(at)? {
                ValueRef::Null => Ok(Value::Text(None)),
                ValueRef::Integer(number) => Ok(number.into()),
                other => other
                    .as_str()
                    .map(Into::into)
                    .map_err(|_| StoreError::Damaged("a value is not text")),
            });
            each(&columns.collect::<Result<SmallVec<[_; 12]>, _>>()?)?;
        }
        drop(rows);
        let steps = statement.reset_status(StatementStatus::VmStep);
        if steps > MANY_STEPS && self.transaction_state(None::<&str>)? == TransactionState::Write {
            tracing::debug!(steps, sql, "a statement in the writer handled many rows");
        }
        Ok(())
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Engine(error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_waits_for_the_disk() {
        const FULL: i64 = 2;
        let folder = tempfile::tempdir().unwrap();
        let connection = open(&folder.path().join("store.db")).unwrap();
        let level = connection.pragma_query_value(None, "synchronous", |row| row.get::<_, i64>(0));
        assert_eq!(level.unwrap(), FULL);
    }
}
