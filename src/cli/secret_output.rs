//! Writing a file that holds a secret.

use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::Failure;
use crate::store::sync_folder_of;

/// The next version of a file that holds a secret. It is opened before the secret is asked for, so
/// that none is spent or made only to find that it can't be kept.
pub struct SecretDraft {
    file: NamedTempFile,
    path: PathBuf,
}

impl SecretDraft {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(Failure::new(format!("{} is not a regular file", path.display())));
        }
        let file = tempfile::Builder::new()
            .prefix(".bailiff-")
            .permissions(PermissionsExt::from_mode(0o600))
            .tempfile_in(folder_of(path));
        Ok(Self { file: file.map_err(|error| cannot_write(path, &error))?, path: path.into() })
    }

    /// Replaces the file in one step, and durably.
    pub fn save(self, secret: &str) -> Result<(), Failure> {
        let Self { mut file, path } = self;
        let write = || {
            file.write_all(secret.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            sync_folder_of(&path)
        };
        write().map_err(|error| cannot_write(&path, &error))
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."))
}

fn cannot_write(path: &Path, error: &io::Error) -> Failure {
    Failure::new(format!("cannot write {}: {}", path.display(), error.kind()))
}
