//! Says where a store is, and connects to it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::engine::{Access, Engine};
use super::{Postgres, StoreError, sqlite};

#[derive(Clone)]
pub enum Location {
    /// SQLite, in this state folder.
    Embedded(PathBuf),
    /// An SQLite file that is only read.
    ReadOnly(PathBuf),
    Postgres(Arc<Postgres>),
}

impl Location {
    pub(super) fn connect(&self, access: Access) -> Result<Box<dyn Engine>, StoreError> {
        Ok(match self {
            Self::Embedded(folder) => Box::new(sqlite::open(&database_file(folder))?),
            Self::ReadOnly(file) => Box::new(sqlite::open_read_only(file)?),
            Self::Postgres(postgres) => Box::new(postgres.connect(access)?),
        })
    }
}

pub(super) fn database_file(state_dir: &Path) -> PathBuf {
    state_dir.join("bailiff.db")
}
