//! Reads a whole file, up to a limit.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::config::Problem;
use crate::jwt::KeySet;

/// The limit for a file that holds keys, certificates or a token.
pub const MAX_CREDENTIAL_BYTES: u64 = KeySet::MAX_BYTES as u64;

/// Reads a regular file of at most `max_bytes`.
pub fn read(path: &Path, max_bytes: u64) -> Result<Vec<u8>, Problem> {
    let unreadable = |error: io::Error| Problem::new(format!("the file cannot be read: {error}"));
    let metadata = path.metadata().map_err(unreadable)?;
    // Opening a pipe would block every reload forever.
    if !metadata.is_file() {
        return Err(Problem::new("this is not a regular file"));
    }
    if metadata.len() > max_bytes {
        return Err(too_large(max_bytes));
    }
    // The file may have grown since its size was read. One extra byte is enough to notice that.
    let mut bytes = Vec::with_capacity(metadata.len() as usize + 1);
    let file = File::open(path).map_err(unreadable)?;
    file.take(max_bytes + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() as u64 > max_bytes {
        return Err(too_large(max_bytes));
    }
    Ok(bytes)
}

fn too_large(max_bytes: u64) -> Problem {
    let mib = max_bytes >> 20;
    let limit = if mib < 1024 { format!("{mib} MiB") } else { format!("{} GiB", mib >> 10) };
    Problem::new(format!("the file is larger than the limit of {limit}"))
}
