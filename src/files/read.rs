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
    let too_large = || {
        let limit = match max_bytes >> 20 {
            mib @ ..1024 => format!("{mib} MiB"),
            mib => format!("{} GiB", mib >> 10),
        };
        Problem::new(format!("the file is larger than the limit of {limit}"))
    };
    let metadata = path.metadata().map_err(unreadable)?;
    // Opening a pipe would block every reload for good.
    if !metadata.is_file() {
        return Err(Problem::new("this is not a regular file"));
    }
    if metadata.len() > max_bytes {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(metadata.len() as usize + 1);
    File::open(path)
        .and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes))
        .map_err(unreadable)?;
    if bytes.len() as u64 > max_bytes { Err(too_large()) } else { Ok(bytes) }
}
