//! Copies an embedded store, for a backup or for the move to PostgreSQL.

use std::fs;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rusqlite::Connection;
use rusqlite::backup::{Backup, StepResult};

use super::engine::{Access, Engine, Value};
use super::tx::Tx;
use super::{Store, StoreError, migrations, sqlite};

/// The authority's tables and their columns. A table comes after any table that it refers to. `#`
/// marks a column that holds numbers.
const TABLES: [(&str, &str); 7] = [
    (
        "leases",
        "handle path kind parent accessor subject origin #issued_at #expires_at #signed_until data",
    ),
    ("entries", "shelf name value #expires_at lease"),
    (
        "lineage",
        "id source actor #tie lease entry #expires_at #prune_at #spared claims names ending",
    ),
    ("lineage_names", "name token"),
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
        if verdict != "ok" || migrations::version(&mut Tx::new(&mut source, Access::Read))? == 0 {
            return Err(StoreError::Engine(format!(
                "{} is damaged, or is not a store",
                from.display()
            )));
        }
        // The copy has another name until it is whole, so a failure leaves nothing that looks like
        // one.
        let partial = to.with_added_extension("partial");
        fs::File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&partial)
            .map_err(failed)?;
        let mut target = Connection::open(&partial)?;
        const ALL_PAGES: i32 = -1;
        if Backup::new(&source, &mut target)?.step(ALL_PAGES)? != StepResult::Done {
            return Err(StoreError::Busy);
        }
        target.close().map_err(|(_, error)| error)?;
        move_into_place(&partial, to).map_err(failed)
    }

    /// Fills this store, which must be empty, from a database file. Returns how many rows each
    /// table got.
    pub async fn import(&self, from: &Path) -> Result<Vec<(&'static str, usize)>, StoreError> {
        let mut source = sqlite::open_read_only(from)?;
        self.write(move |tx| {
            source.begin(Access::Read)?;
            if !migrations::is_current(&mut Tx::new(&mut source, Access::Read))? {
                return Err(StoreError::Engine(
                    "the embedded store has an older format; run `serve` on it once".into(),
                ));
            }
            if tx.row("SELECT name FROM entries LIMIT 1", &[], |_| Ok(()))?.is_some() {
                return Err(StoreError::Engine("the target store is not empty".into()));
            }
            let mut copied = Vec::new();
            for (table, columns) in TABLES {
                copied.push((table, copy_table(&mut source, tx, table, columns)?));
            }
            Ok(copied)
        })
        .await
    }
}

/// Gives a finished file its real name, durably. Unlike a rename, a link never replaces a file.
fn move_into_place(partial: &Path, to: &Path) -> std::io::Result<()> {
    let synced = fs::File::open(partial).and_then(|file| file.sync_all());
    let linked = synced.and_then(|()| fs::hard_link(partial, to));
    // The partial file is removed even if linking failed.
    let removed = fs::remove_file(partial);
    linked?;
    removed?;
    sync_folder_of(to)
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
    let placeholders: Vec<_> =
        (1..=columns.split(' ').count()).map(|at| format!("${at}")).collect();
    let insert = format!("INSERT INTO {table} ({names}) VALUES ({})", placeholders.join(", "));
    let mut copied = 0;
    source.query(&format!("SELECT {names} FROM {table}"), &[], &mut |row| {
        // SQLite's NULL has no type, and PostgreSQL's needs one.
        let typed = row.iter().zip(columns.split(' ')).map(|(&value, column)| match value {
            Value::Text(None) if column.starts_with('#') => Value::Number(None),
            value => value,
        });
        copied += 1;
        tx.execute(&insert, &typed.collect::<Vec<_>>())
    })?;
    Ok(copied)
}
