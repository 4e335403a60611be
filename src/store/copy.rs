//! Copies of an embedded store: backups, and the move to PostgreSQL.

use std::fs;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rusqlite::Connection;
use rusqlite::backup::{Backup, StepResult};

use super::engine::{Engine, Parameter};
use super::tx::Tx;
use super::{Store, StoreError, migrations, sqlite};

/// The authority's tables, parents first. `#` marks a number.
const TABLES: [(&str, &str); 5] = [
    (
        "leases",
        "handle path kind parent accessor subject origin #issued_at #expires_at #signed_until data",
    ),
    ("entries", "shelf name value #expires_at lease"),
    ("revocations", "id #expires_at"),
    ("changes", "#position #tag #at body"),
    ("events", "#position #tag #at body"),
];

impl Store {
    /// Writes one consistent copy of a database file, which may be in use, to a new file.
    pub fn copy_file(from: &Path, to: &Path) -> Result<(), StoreError> {
        let failed = |error: std::io::Error| {
            StoreError::Engine(format!("cannot write {}: {error}", to.display()))
        };
        let mut source = sqlite::open_read_only(from)?;
        let verdict: String = source.query_row("PRAGMA quick_check", [], |row| row.get(0))?;
        if verdict != "ok" || migrations::version(&mut Tx::new(&mut source, false))? == 0 {
            return Err(StoreError::Engine(format!(
                "{} is damaged, or is not a store",
                from.display()
            )));
        }
        // Under another name until it is whole, so that a failure leaves nothing that looks like a copy.
        let partial = to.with_added_extension("partial");
        fs::File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&partial)
            .map_err(failed)?;
        let mut target = Connection::open(&partial)?;
        if Backup::new(&source, &mut target)?.step(-1)? != StepResult::Done {
            return Err(StoreError::Busy);
        }
        target.close().map_err(|(_, error)| error)?;
        let placed = fs::File::open(&partial)
            .and_then(|file| file.sync_all())
            .and_then(|()| fs::hard_link(&partial, to));
        placed.and(fs::remove_file(&partial)).and_then(|()| sync_folder_of(to)).map_err(failed)
    }

    /// Fills this store, which must be empty, from a database file. Returns the rows of each table.
    pub async fn import(&self, from: &Path) -> Result<Vec<(&'static str, usize)>, StoreError> {
        let mut source = sqlite::open_read_only(from)?;
        self.write(move |tx| {
            source.begin(false)?;
            if !migrations::is_current(&mut Tx::new(&mut source, false))? {
                return Err(StoreError::Engine(
                    "the embedded store has an older format; run `serve` on it once".into(),
                ));
            }
            if tx.row("SELECT name FROM entries LIMIT 1", &[], |_| Ok(()))?.is_some() {
                return Err(StoreError::Engine("the target store is not empty".into()));
            }
            TABLES
                .iter()
                .map(|&(table, columns)| Ok((table, copy_table(&mut source, tx, table, columns)?)))
                .collect()
        })
        .await
    }
}

/// Makes a new file's name survive a power cut.
pub fn sync_folder_of(file: &Path) -> std::io::Result<()> {
    fs::File::open(Path::new(".").join(file).parent().unwrap_or(Path::new(".")))?.sync_all()
}

fn copy_table(
    source: &mut Connection,
    tx: &mut Tx<'_>,
    table: &str,
    columns: &str,
) -> Result<usize, StoreError> {
    let names = columns.replace('#', "").replace(' ', ", ");
    let places: Vec<_> = (1..=columns.split(' ').count()).map(|at| format!("${at}")).collect();
    let insert = format!("INSERT INTO {table} ({names}) VALUES ({})", places.join(", "));
    let mut copied = 0;
    source.query(&format!("SELECT {names} FROM {table}"), &[], &mut |row| {
        // SQLite's NULL has no type, and PostgreSQL's needs one.
        let typed = row.iter().zip(columns.split(' ')).map(|(&value, column)| match value {
            Parameter::Text(None) if column.starts_with('#') => Parameter::Number(None),
            value => value,
        });
        copied += 1;
        tx.execute(&insert, &typed.collect::<Vec<_>>())
    })?;
    Ok(copied)
}
