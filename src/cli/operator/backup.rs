//! The commands that copy the embedded store: `backup`, `restore`, and `migrate` to PostgreSQL.
//!
//! `restore` and `migrate` refuse to run while a server uses the store. No command here deletes a
//! store: `restore` keeps the store that it replaces under another name.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use clap::Args;

use super::ownership;
use crate::authority;
use crate::cli::config_file::ConfigFile;
use crate::cli::failure::Failure;
use crate::cli::output::print_line;
use crate::config::Startup;
use crate::state::system_time;
use crate::store::{Location, Store, sync_folder_of};

/// The suffixes of the files that make up a SQLite database: its shared memory, its write-ahead
/// log, and the database itself.
const SQLITE_SUFFIXES: [&str; 3] = ["-shm", "-wal", ""];

#[derive(Args)]
pub struct Backup {
    #[command(flatten)]
    file: ConfigFile,
    /// A file that does not exist yet
    backup: PathBuf,
}

#[derive(Args)]
pub struct Restore {
    #[command(flatten)]
    file: ConfigFile,
    backup: PathBuf,
    /// Replace a store that is there. It is kept beside the new one
    #[arg(long)]
    force: bool,
}

pub(super) fn backup(Backup { file, backup }: &Backup) -> Result<(), Failure> {
    let startup = &file.load_config_only()?.startup;
    let store = embedded_store_path(startup)?;
    if backup.exists() {
        return Err(Failure::new(format!("{} exists already", backup.display())));
    }
    require_file(&store)?;
    Store::copy_file(&store, backup)?;
    print_line(&format!("wrote {}", backup.display()));
    if startup.authority.is_some() {
        print_line(
            "It opens only with the seal key, which is not in it. Keep a copy of that somewhere else.",
        );
    }
    Ok(())
}

pub(super) fn restore(Restore { file, backup, force }: &Restore) -> Result<(), Failure> {
    let startup = &file.load_config_only()?.startup;
    let store = embedded_store_path(startup)?;
    fs::DirBuilder::new().recursive(true).mode(0o700).create(&startup.state_dir)?;
    let _lock = lock_exclusively(&startup.state_dir)?;
    if store.exists() && !force {
        return Err(Failure::new(format!("{} exists; add --force to replace it", store.display())));
    }

    // The copy is checked and complete before the old store is touched.
    let timestamp = system_time().micros();
    let restored = store.with_added_extension(format!("restored-{timestamp}"));
    Store::copy_file(backup, &restored)?;
    ownership::give_to_owner_of(&startup.state_dir, &restored)?;
    let previous = store.with_added_extension(format!("before-{timestamp}"));
    rename_database(&store, &previous)?;
    fs::rename(restored, &store)?;
    sync_folder_of(&store)?;

    print_line(&format!("restored {}", store.display()));
    if previous.exists() {
        print_line(&format!("The store that was there is now {}.", previous.display()));
    }
    print_line("The revocations and warrants from after the backup are gone: issue them again.");
    Ok(())
}

pub(super) async fn migrate(file: &ConfigFile) -> Result<(), Failure> {
    let startup = &file.load_config_only()?.startup;
    let target = authority::location(startup)?;
    if !matches!(target, Location::Postgres(_)) {
        return Err(Failure::new("set `authority.store` to the PostgreSQL database first"));
    }
    let source = Store::file_in(&startup.state_dir);
    require_file(&source)?;
    let _lock = lock_exclusively(&startup.state_dir)?;
    for (table, rows) in Store::open(target).await?.import(&source).await? {
        print_line(&format!("copied {rows} {table}"));
    }
    print_line(
        "Every replica needs the same seal key as `authority.seal_key_file`. The embedded store is unchanged.",
    );
    Ok(())
}

fn embedded_store_path(startup: &Startup) -> Result<PathBuf, Failure> {
    if startup.authority.as_ref().is_some_and(|authority| authority.store.is_some()) {
        return Err(Failure::new(
            "this authority's store is PostgreSQL; use pg_dump, and pg_restore --single-transaction",
        ));
    }
    Ok(Store::file_in(&startup.state_dir))
}

/// A user who may not enter `state_dir` must not be told that the store is missing.
fn require_file(store: &Path) -> Result<(), Failure> {
    match store.try_exists() {
        Ok(true) => Ok(()),
        Ok(false) => Err(Failure::new(format!("{} does not exist", store.display()))),
        Err(error) => Err(Failure::new(format!("cannot open {}: {error}", store.display()))),
    }
}

/// Renames each file of a SQLite database that exists.
fn rename_database(from: &Path, to: &Path) -> io::Result<()> {
    for suffix in SQLITE_SUFFIXES {
        let file = PathBuf::from(format!("{}{suffix}", from.display()));
        if file.exists() {
            fs::rename(file, format!("{}{suffix}", to.display()))?;
        }
    }
    Ok(())
}

/// Fails while a server is running, because a server holds a shared lock on its `state_dir`.
fn lock_exclusively(state_dir: &Path) -> Result<File, Failure> {
    let folder = File::open(state_dir)?;
    folder.try_lock().map_err(|_| {
        Failure::new(format!("a server is using {}; stop it first", state_dir.display()))
    })?;
    Ok(folder)
}
