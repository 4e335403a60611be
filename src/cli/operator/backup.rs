//! Backup, restore, and the move to PostgreSQL.

use std::fs::{self, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use clap::Args;

use super::config;
use crate::authority;
use crate::cli::{ConfigFile, Failure, say};
use crate::config::Startup;
use crate::state::system_time;
use crate::store::{Location, Store, sync_folder_of};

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

pub fn backup(Backup { file, backup }: &Backup) -> Result<(), Failure> {
    let startup = &config(file)?.startup;
    let store = embedded(startup)?;
    if !store.exists() || backup.exists() {
        let (path, state) =
            if backup.exists() { (backup, "exists already") } else { (&store, "does not exist") };
        return Err(Failure::new(format!("{} {state}", path.display())));
    }
    Store::copy_file(&store, backup)?;
    say(&format!("wrote {}", backup.display()));
    if startup.authority.is_some() {
        say(
            "It opens only with the seal key, which is not in it. Keep a copy of that somewhere else.",
        );
    }
    Ok(())
}

pub fn restore(Restore { file, backup, force }: &Restore) -> Result<(), Failure> {
    let startup = &config(file)?.startup;
    let store = embedded(startup)?;
    fs::DirBuilder::new().recursive(true).mode(0o700).create(&startup.state_dir)?;
    let _alone = lock(&startup.state_dir)?;
    if store.exists() && !force {
        return Err(Failure::new(format!("{} exists; add --force to replace it", store.display())));
    }
    // Checked and complete before the old store is touched.
    let stamp = system_time().micros();
    let restored = store.with_added_extension(format!("restored-{stamp}"));
    Store::copy_file(backup, &restored)?;
    let kept = store.with_added_extension(format!("before-{stamp}"));
    for part in ["-shm", "-wal", ""] {
        let with_part = |path: &Path| PathBuf::from(format!("{}{part}", path.display()));
        if with_part(&store).exists() {
            fs::rename(with_part(&store), with_part(&kept))?;
        }
    }
    fs::rename(restored, &store)?;
    sync_folder_of(&store)?;
    say(&format!("restored {}", store.display()));
    if kept.exists() {
        say(&format!("The store that was there is now {}.", kept.display()));
    }
    say("The revocations and warrants from after the backup are gone: issue them again.");
    Ok(())
}

pub async fn migrate(file: &ConfigFile) -> Result<(), Failure> {
    let startup = &config(file)?.startup;
    let (target, source) = (authority::location(startup)?, Store::file_in(&startup.state_dir));
    if !matches!(target, Location::Postgres(_)) {
        return Err(Failure::new("set `authority.store` to the PostgreSQL database first"));
    }
    if !source.exists() {
        return Err(Failure::new(format!("{} does not exist", source.display())));
    }
    let _alone = lock(&startup.state_dir)?;
    for (table, rows) in Store::open(target).await?.import(&source).await? {
        say(&format!("copied {rows} {table}"));
    }
    say(
        "Every replica needs the same seal key as `authority.seal_key_file`. The embedded store is unchanged.",
    );
    Ok(())
}

fn embedded(startup: &Startup) -> Result<PathBuf, Failure> {
    match startup.authority.as_ref().and_then(|authority| authority.store.as_ref()) {
        Some(_) => Err(Failure::new(
            "this authority's store is PostgreSQL; use pg_dump, and pg_restore --single-transaction",
        )),
        None => Ok(Store::file_in(&startup.state_dir)),
    }
}

/// A running server holds a shared lock on its `state_dir`.
fn lock(state_dir: &Path) -> Result<File, Failure> {
    let folder = File::open(state_dir)?;
    folder.try_lock().map_err(|_| {
        Failure::new(format!("a server is using {}; stop it first", state_dir.display()))
    })?;
    Ok(folder)
}
