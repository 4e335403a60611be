//! Reads the config file itself, without the files that it names.

use std::path::Path;
use std::sync::Arc;

use super::watched_file::{FileKind, ReloadPass, WatchedFile};
use crate::config::{Config, FileProblem, Problem, text};

const KIND: FileKind =
    FileKind { max_bytes: Config::MAX_BYTES, line_based: true, appendable: false };

pub(super) struct ConfigFile(WatchedFile<Config>);

impl ConfigFile {
    /// Reads the file for the first time.
    pub fn open(
        path: &Path,
        pass: &mut ReloadPass,
    ) -> Result<(Self, Arc<Config>), Vec<FileProblem>> {
        let mut file = Self(WatchedFile::new(path, KIND));
        match file.refresh(pass) {
            Some(config) => Ok((file, config)),
            None => Err(file.problem().cloned().map(Arc::unwrap_or_clone).into_iter().collect()),
        }
    }

    /// Returns the config if there is a new one.
    pub fn refresh(&mut self, pass: &mut ReloadPass) -> Option<Arc<Config>> {
        let folder = self.0.path().parent().unwrap_or(Path::new("")).to_owned();
        let parse = |bytes, warnings: &mut Vec<Problem>| {
            let config =
                Config::parse(&text::decode(bytes)?, &folder, &|name| std::env::var(name).ok())?;
            *warnings = config.warnings();
            Ok(config)
        };
        if self.0.refresh(pass, parse) { self.0.value().cloned() } else { None }
    }

    pub fn problem(&self) -> Option<&Arc<FileProblem>> {
        self.0.problem()
    }

    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        self.0.folders()
    }
}
