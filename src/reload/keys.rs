//! Fills the key cell of each issuer or transmitter from its files or its URL.

use std::path::Path;
use std::sync::Arc;

use super::watched_file::{FileKind, ReloadPass, WatchedFile};
use crate::config::{self, FileProblem, KeyFile, KeySource, Problem};
use crate::files;
use crate::jwks::Fetcher;
use crate::jwt::{Key, KeyCell, KeyRing, KeySet};

/// The most warnings about skipped keys that one file gets.
const MAX_SKIPPED_WARNINGS: usize = 20;

/// A file that holds keys, certificates or a token.
pub(super) const CREDENTIAL_FILE: FileKind =
    FileKind { max_bytes: KeySet::MAX_BYTES as u64, line_based: false, appendable: false };

#[derive(Clone)]
pub struct IssuerKeys {
    source: KeySource,
    pub cell: Arc<KeyCell>,
    pub fetcher: Option<Arc<Fetcher>>,
    files: Vec<IssuerFile>,
}

#[derive(Clone)]
struct IssuerFile {
    content: Content,
    /// The keys in the file. There are none unless its content is `Keys`.
    watched: WatchedFile<Vec<Key>>,
}

/// What a file holds. The fetcher reads its roots and its bearer token by itself. Those files are
/// watched only so that a bad one is reported like any other bad file.
#[derive(Clone)]
enum Content {
    Keys(KeyFile),
    Roots,
    BearerToken,
}

impl IssuerKeys {
    /// Returns the keys from each source. It reuses an entry of `known` that has the same source.
    pub fn for_sources<'a>(
        known: &[Self],
        sources: impl Iterator<Item = &'a KeySource>,
    ) -> Vec<Self> {
        let keys = |source: &KeySource| {
            let same = known.iter().find(|known| known.source == *source);
            same.cloned().unwrap_or_else(|| Self::new(source))
        };
        sources.map(keys).collect()
    }

    /// Returns whether there are new keys.
    pub fn refresh(&mut self, pass: &mut ReloadPass) -> bool {
        let mut changed = false;
        for IssuerFile { content, watched } in &mut self.files {
            let is_first = watched.value().is_none();
            changed |=
                watched.refresh(pass, |bytes, warnings| content.parse(bytes, is_first, warnings));
        }
        if let Some(fetcher) = &self.fetcher {
            return fetcher.take_change();
        }
        if changed {
            let keys = self.files.iter().filter_map(|file| file.watched.value());
            self.cell.replace(KeyRing(keys.flat_map(|keys| keys.iter().cloned()).collect()));
        }
        changed
    }

    pub fn problems(&self) -> impl Iterator<Item = Arc<FileProblem>> {
        let of_files = self.files.iter().filter_map(|file| file.watched.problem().cloned());
        of_files.chain(self.fetcher.as_ref().and_then(|fetcher| fetcher.problem()))
    }

    /// Whether some file has never been good.
    pub fn lacks_a_file(&self) -> bool {
        self.files.iter().any(|file| file.watched.value().is_none())
    }

    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().flat_map(|file| file.watched.folders())
    }

    fn new(source: &KeySource) -> Self {
        let mut keys =
            Self { source: source.clone(), cell: Arc::default(), fetcher: None, files: Vec::new() };
        match source {
            KeySource::Files(files) => {
                for file in files {
                    keys.watch(&file.path, Content::Keys(file.clone()));
                }
            }
            KeySource::Remote(remote) => {
                if let Some(path) = &remote.ca_file {
                    keys.watch(path, Content::Roots);
                }
                if let Some(path) = &remote.bearer_token_file {
                    keys.watch(path, Content::BearerToken);
                }
                keys.fetcher = Some(Arc::new(Fetcher::new((**remote).clone(), keys.cell.clone())));
            }
        }
        keys
    }

    fn watch(&mut self, path: &Path, content: Content) {
        self.files.push(IssuerFile { content, watched: WatchedFile::new(path, CREDENTIAL_FILE) });
    }
}

impl Content {
    fn parse(
        &self,
        bytes: Vec<u8>,
        is_first: bool,
        warnings: &mut Vec<Problem>,
    ) -> Result<Vec<Key>, Problem> {
        match self {
            Self::Keys(file) => {
                let set = config::keys::parse(&bytes, file)?;
                if let Err(cause) = set.require_a_key() {
                    // An empty set is deliberate, and must not prevent a restart. A new file whose
                    // keys are all unusable is a mistake, and there is nothing for it to withdraw.
                    if is_first && !set.skipped.is_empty() {
                        return Err(Problem::new(cause));
                    }
                    warnings.push(Problem::new(
                        "there is no usable key, so this file verifies no token",
                    ));
                }
                for cause in set.skipped.iter().take(MAX_SKIPPED_WARNINGS) {
                    warnings.push(Problem::new(format!("skipped {cause}")));
                }
                Ok(set.keys)
            }
            Self::Roots => files::certificates(bytes).map(|_| Vec::new()),
            Self::BearerToken => files::bearer(bytes).map(|_| Vec::new()),
        }
    }
}
