//! The store: embedded SQLite, or PostgreSQL. All SQL lives here, one set for both.
//!
//! There is one writer at a time, across every process that shares the store. That is what makes
//! each operation atomic without further locks, and the change log free of gaps. Throughput comes
//! from committing many operations together.

mod copy;
mod entries;
mod fleet;
mod interceptions;
mod journal;
mod leases;
mod log;
mod migrations;
mod postgres;
mod revocations;
mod sqlite;
mod threads;
mod tx;

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use copy::sync_folder_of;
pub use entries::Namespace;
pub use fleet::GateRow;
pub use journal::Journal;
pub use leases::{EndedLease, LeaseFilter, LeaseKind, LeaseRow};
pub use log::{Cursor, Log, Logged};
pub use postgres::Postgres;
use threads::Threads;
pub use tx::Tx;

#[derive(Clone)]
pub struct Store {
    location: Location,
    threads: Arc<Threads>,
}

#[derive(Clone)]
pub enum Location {
    /// A state folder.
    Embedded(PathBuf),
    /// A database file that is only looked at.
    ReadOnly(PathBuf),
    Postgres(Arc<Postgres>),
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("cannot create {}: {cause}; point `state_dir` at a writable folder", .folder.display())]
    Folder { folder: PathBuf, cause: String },
    #[error("cannot open the store {name}: {cause}")]
    Open { name: String, cause: Box<StoreError> },
    #[error(
        "it has format version {found}, and this release reads up to {known}; use a newer release"
    )]
    TooNew { found: i64, known: i64 },
    #[error("it holds a damaged row: {0}")]
    Damaged(&'static str),
    #[error("its tables are incomplete, as they are during a restore")]
    Incomplete,
    #[error("a value holds a NUL character")]
    Nul,
    #[error("too many operations are waiting")]
    Busy,
    /// A read turned out to need a write, and is to be run again as one.
    #[error("a write was attempted in a read")]
    NeedsWrite,
    #[error("{0}")]
    Engine(String),
}

impl Store {
    /// Creates the store if need be, and brings its format up to date.
    pub async fn open(location: Location) -> Result<Self, StoreError> {
        if let Location::Embedded(folder) = &location {
            (std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)).map_err(
                |cause| StoreError::Folder { folder: folder.clone(), cause: cause.to_string() },
            )?;
        }
        let store = Self::at(location);
        store.write(migrations::apply).await.map_err(|cause| store.not_opened(cause))?;
        Ok(store)
    }

    /// Opens the store, if there is one, without creating or changing anything.
    pub async fn inspect(location: Location) -> Result<Option<Self>, StoreError> {
        let store = Self::at(match location {
            Location::Embedded(folder) => Location::ReadOnly(Self::file_in(&folder)),
            other => other,
        });
        if matches!(&store.location, Location::ReadOnly(file) if matches!(file.try_exists(), Ok(false)))
        {
            return Ok(None);
        }
        let version =
            store.read(migrations::version).await.map_err(|cause| store.not_opened(cause))?;
        Ok((version > 0).then_some(store))
    }

    pub fn file_in(state_dir: &Path) -> PathBuf {
        state_dir.join("bailiff.db")
    }

    /// Runs `work` in a transaction, and returns once that is durable. An error undoes it.
    pub async fn write<T, E>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        self.threads.run(true, work).await
    }

    /// Runs `work` on one consistent view, beside the writer.
    pub async fn read<T, E>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        self.threads.run(false, work).await
    }

    /// Whether other processes write to it too.
    pub fn is_shared(&self) -> bool {
        matches!(self.location, Location::Postgres(_))
    }

    /// Calls `wake` when another process may have added to the change log. Never ends.
    pub async fn listen(&self, wake: impl Fn()) {
        match &self.location {
            Location::Postgres(postgres) => postgres.listen(wake).await,
            _ => std::future::pending().await,
        }
    }

    /// Leaves an embedded store as one file.
    pub async fn close(&self) {
        self.threads.stop().await;
    }

    fn at(location: Location) -> Self {
        Self { threads: Arc::new(Threads::new(location.clone())), location }
    }

    fn not_opened(&self, cause: StoreError) -> StoreError {
        let name = match &self.location {
            Location::Embedded(folder) => Self::file_in(folder).display().to_string(),
            Location::ReadOnly(file) => file.display().to_string(),
            Location::Postgres(_) => "in PostgreSQL".into(),
        };
        StoreError::Open { name, cause: Box::new(cause) }
    }
}

impl Location {
    fn connect(&self) -> Result<Box<dyn tx::Engine>, StoreError> {
        Ok(match self {
            Self::Embedded(folder) => Box::new(sqlite::open(&Store::file_in(folder))?),
            Self::ReadOnly(file) => Box::new(sqlite::open_read_only(file)?),
            Self::Postgres(postgres) => Box::new(postgres.connect()?),
        })
    }
}
