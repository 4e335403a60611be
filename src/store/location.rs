//! Where a store is, and how to connect to it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::engine::Engine;
use super::{Postgres, StoreError, sqlite};

#[derive(Clone)]
pub enum Location {
    /// A state folder.
    Embedded(PathBuf),
    /// A database file that is only looked at.
    ReadOnly(PathBuf),
    Postgres(Arc<Postgres>),
}

impl Location {
    pub(super) fn connect(&self) -> Result<Box<dyn Engine>, StoreError> {
        Ok(match self {
            Self::Embedded(folder) => Box::new(sqlite::open(&database_file(folder))?),
            Self::ReadOnly(file) => Box::new(sqlite::open_read_only(file)?),
            Self::Postgres(postgres) => Box::new(postgres.connect()?),
        })
    }
}

pub(super) fn database_file(state_dir: &Path) -> PathBuf {
    state_dir.join("bailiff.db")
}
