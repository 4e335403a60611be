//! The config file itself, without the files that it names.

use std::path::Path;
use std::sync::Arc;

use super::watched_file::{Kind, ReloadPass, Watched};
use crate::config::{Config, FileProblem, Problem, text};

pub(super) struct ConfigFile(pub Watched<Config>);

impl ConfigFile {
    pub fn open(
        path: &Path,
        pass: &mut ReloadPass,
    ) -> Result<(Self, Arc<Config>), Vec<FileProblem>> {
        let kind = Kind { max_bytes: Config::MAX_BYTES, line_based: true, appendable: false };
        let mut file = Self(Watched::new(path, kind));
        match file.refresh(pass) {
            Some(config) => Ok((file, config)),
            None => Err(file.0.problem().map(|problem| (**problem).clone()).into_iter().collect()),
        }
    }

    /// The config, if there is a new one.
    pub fn refresh(&mut self, pass: &mut ReloadPass) -> Option<Arc<Config>> {
        let folder = self.0.path().parent().unwrap_or(Path::new("")).to_owned();
        let parse = |bytes, warnings: &mut Vec<Problem>| {
            let config =
                Config::parse(&text::decode(bytes)?, &folder, &|name| std::env::var(name).ok());
            config.inspect(|config| *warnings = config.warnings())
        };
        self.0.refresh(pass, parse).then(|| self.0.value().cloned())?
    }
}
