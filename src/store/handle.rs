//! Opens the store, and runs transactions on it.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::engine::Access;
use super::location::database_file;
use super::threads::Threads;
use super::{Location, StoreError, Tx, migrations};

/// A handle to the store. Its clones share the same threads and connections.
#[derive(Clone)]
pub struct Store {
    location: Location,
    threads: Arc<Threads>,
}

impl Store {
    /// Creates the store if need be, and brings its format up to date.
    pub async fn open(location: Location) -> Result<Self, StoreError> {
        if let Location::Embedded(folder) = &location {
            let created = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
            created.map_err(|cause| StoreError::Folder {
                folder: folder.clone(),
                cause: cause.to_string(),
            })?;
        }
        let store = Self::at(location);
        store.write(migrations::apply).await.map_err(|cause| store.open_error(cause))?;
        Ok(store)
    }

    /// Opens the store, if there is one, without creating or changing anything.
    pub async fn inspect(location: Location) -> Result<Option<Self>, StoreError> {
        let location = match location {
            Location::Embedded(folder) => Location::ReadOnly(database_file(&folder)),
            Location::ReadOnly(_) | Location::Postgres(_) => location,
        };
        // If it can't be told whether the file exists, opening the file reports the cause.
        if let Location::ReadOnly(file) = &location
            && matches!(file.try_exists(), Ok(false))
        {
            return Ok(None);
        }
        let store = Self::at(location);
        let version =
            store.read(migrations::version).await.map_err(|cause| store.open_error(cause))?;
        Ok((version > 0).then_some(store))
    }

    /// The database file of the embedded store in `state_dir`.
    pub fn file_in(state_dir: &Path) -> PathBuf {
        database_file(state_dir)
    }

    /// Runs `work` in a writing transaction, and returns once its writes are durable. If `work`
    /// returns an error, its writes are undone.
    ///
    /// Dropping the future does not cancel `work` once it is queued.
    pub async fn write<T, E>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        self.threads.run(Access::Write, work).await
    }

    /// Runs `work` on one consistent view of the store, without waiting for the writer.
    pub async fn read<T, E>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        self.threads.run(Access::Read, work).await
    }

    /// Whether other processes can write to the store too.
    pub fn is_shared(&self) -> bool {
        matches!(self.location, Location::Postgres(_))
    }

    /// Calls `wake` when another process may have added to the change log. It never returns.
    pub async fn listen(&self, wake: impl Fn()) {
        match &self.location {
            Location::Postgres(postgres) => postgres.listen(wake).await,
            Location::Embedded(_) | Location::ReadOnly(_) => std::future::pending().await,
        }
    }

    /// Finishes the queued work and closes the connections. That leaves an embedded store as one
    /// file.
    pub async fn close(&self) {
        self.threads.stop().await;
    }

    fn at(location: Location) -> Self {
        Self { threads: Arc::new(Threads::new(location.clone())), location }
    }

    fn open_error(&self, cause: StoreError) -> StoreError {
        let name = match &self.location {
            Location::Embedded(folder) => Self::file_in(folder).display().to_string(),
            Location::ReadOnly(file) => file.display().to_string(),
            Location::Postgres(_) => "in PostgreSQL".into(),
        };
        StoreError::Open { name, cause: Box::new(cause) }
    }
}
