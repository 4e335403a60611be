//! The handle through which the rest of the program opens the store and runs transactions.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::location::database_file;
use super::threads::Threads;
use super::{Location, StoreError, Tx, migrations};

#[derive(Clone)]
pub struct Store {
    location: Location,
    threads: Arc<Threads>,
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
        database_file(state_dir)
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
