//! Shows whether anything but the gate has changed the saved file.
//!
//! An older copy of the file is valid in itself, and a backup brings the gate's store back with it.
//! But the system sets a file's change time at every write, and no copy can keep that time. So the
//! gate notes the change time in a second file after each of its own writes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Call this after each write to `file`, which is at `path`.
pub(super) fn write(file: &File, path: &Path) -> io::Result<()> {
    let stamp = of(file)?;
    // Every stamp has the same length, so the old one is overwritten and the file never shrinks.
    let mut options = File::options();
    options.write(true).create(true).truncate(false).mode(0o600);
    options.open(stamp_path(path))?.write_all(stamp.as_bytes())
}

pub(super) fn check(file: &File, path: &Path) -> io::Result<()> {
    if fs::read_to_string(stamp_path(path)).ok() != Some(of(file)?) {
        return Err(io::Error::other("the file is a copy, or something else has changed it"));
    }
    Ok(())
}

pub(super) fn remove(path: &Path) {
    // A stamp that stays matches no other file.
    let _ = fs::remove_file(stamp_path(path));
}

fn of(file: &File) -> io::Result<String> {
    let metadata = file.metadata()?;
    if metadata.nlink() == 0 {
        return Err(io::Error::other("the file was deleted"));
    }
    Ok(format!("{:020}.{:09}\n", metadata.ctime(), metadata.ctime_nsec()))
}

fn stamp_path(path: &Path) -> PathBuf {
    path.with_extension("stamp")
}
