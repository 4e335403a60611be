//! Writes a file that holds a secret.

use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::failure::Failure;
use crate::store::sync_folder_of;

const OWNER_ONLY: u32 = 0o600;

/// A temporary file that will replace the file at a path. Only its owner can read it.
///
/// Open the writer before asking the authority for the secret. A path that cannot be written then
/// fails before any credential is spent or any token is created. If the writer is dropped without
/// [`save`](Self::save), the temporary file is deleted and the file at the path is unchanged.
pub struct SecretWriter {
    temporary: NamedTempFile,
    path: PathBuf,
}

impl SecretWriter {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(Failure::new(format!("{} is not a regular file", path.display())));
        }
        let temporary = tempfile::Builder::new()
            .prefix(".bailiff-")
            .permissions(PermissionsExt::from_mode(OWNER_ONLY))
            .tempfile_in(folder_of(path))
            .map_err(|error| cannot_write(path, &error))?;
        Ok(Self { temporary, path: path.into() })
    }

    /// Replaces the file atomically. The secret is on disk when this returns.
    pub fn save(self, secret: &str) -> Result<(), Failure> {
        write_and_rename(self.temporary, secret, &self.path)
            .map_err(|error| cannot_write(&self.path, &error))
    }
}

/// Opens a writer and saves a secret that the caller already has.
pub fn save_secret(path: &Path, secret: &str) -> Result<(), Failure> {
    SecretWriter::open(path)?.save(secret)
}

fn write_and_rename(mut temporary: NamedTempFile, secret: &str, path: &Path) -> io::Result<()> {
    temporary.write_all(secret.as_bytes())?;
    temporary.as_file().sync_all()?;
    temporary.persist(path)?;
    sync_folder_of(path)
}

fn folder_of(path: &Path) -> &Path {
    match path.parent() {
        Some(folder) if folder != Path::new("") => folder,
        _ => Path::new("."),
    }
}

/// Shows only the error's kind, because the full error names the temporary file.
fn cannot_write(path: &Path, error: &io::Error) -> Failure {
    Failure::new(format!("cannot write {}: {}", path.display(), error.kind()))
}
