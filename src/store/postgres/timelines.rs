//! Keeps the highest timeline of each cluster in `state_dir`.
//!
//! Without this file, a replica that restarts while the new primary is down would take an old
//! primary that has come back. Each line has a system identifier and a timeline.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::probe::History;
use crate::store::StoreError;

const FILE_NAME: &str = "postgres-timelines";

pub struct TimelineFile {
    state_dir: PathBuf,
}

impl TimelineFile {
    pub fn new(state_dir: &Path) -> Self {
        Self { state_dir: state_dir.into() }
    }

    pub fn read(&self) -> Result<Vec<History>, StoreError> {
        let path = self.state_dir.join(FILE_NAME);
        let text = match fs::read_to_string(&path) {
            Ok(text) => text,
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            Err(error) => {
                return Err(StoreError::Engine(format!("cannot read {}: {error}", path.display())));
            }
        };
        let histories: Option<_> = text.lines().map(parse_line).collect();
        histories.ok_or_else(|| StoreError::Engine(format!("{} is damaged", path.display())))
    }

    pub fn write(&self, histories: &[History]) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(&self.state_dir)?;
        for History { system, timeline } in histories {
            writeln!(file, "{system} {timeline}")?;
        }
        // A command that runs as root may write the file, and the server must still read it.
        file.as_file().set_permissions(fs::Permissions::from_mode(0o644))?;
        file.as_file().sync_all()?;
        file.persist(self.state_dir.join(FILE_NAME))?;
        Ok(())
    }
}

fn parse_line(line: &str) -> Option<History> {
    let (system, timeline) = line.split_once(' ')?;
    Some(History { system: system.parse().ok()?, timeline: timeline.parse().ok()? })
}
