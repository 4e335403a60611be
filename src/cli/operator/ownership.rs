//! Gives the files that root makes in `state_dir` to the owner of that folder.
//!
//! A server usually runs as a user of its own, and could not open a database or a seal key that
//! root has made. The command can't simply run as that user: with systemd's `DynamicUser`, the user
//! exists only while the service runs, and only root may enter the folder above `state_dir`.

use std::fs;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{Path, PathBuf};

use crate::cli::failure::Failure;

const ROOT: u32 = 0;

/// A folder that is missing or can't be read has no files.
pub(super) fn files_in(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

/// Does nothing unless `file` belongs to root and `state_dir` does not.
pub(super) fn give_to_owner_of(state_dir: &Path, file: &Path) -> Result<(), Failure> {
    let folder = fs::metadata(state_dir)?;
    // A running server may have removed a file of its own since that file was listed.
    let is_roots = fs::symlink_metadata(file).is_ok_and(|file| file.uid() == ROOT);
    if !is_roots || folder.uid() == ROOT {
        return Ok(());
    }
    lchown(file, Some(folder.uid()), Some(folder.gid())).map_err(|error| {
        Failure::new(format!("cannot give {} to the owner of its folder: {error}", file.display()))
    })
}
