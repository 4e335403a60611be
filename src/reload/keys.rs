//! Fills each issuer's key cell from its files or its URL.

use std::path::Path;
use std::sync::Arc;

use super::watched_file::{Kind, ReloadPass, Watched};
use crate::config::{self, FileProblem, IssuerConfig, KeyFile, KeySource, Problem};
use crate::files;
use crate::jwks::Fetcher;
use crate::jwt::{Key, KeyCell, KeyRing, KeySet};

pub(super) const KIND: Kind =
    Kind { max_bytes: KeySet::MAX_BYTES as u64, line_based: false, appendable: false };

#[derive(Clone)]
pub struct IssuerKeys {
    source: KeySource,
    pub cell: Arc<KeyCell>,
    pub fetcher: Option<Arc<Fetcher>>,
    files: Vec<(Role, Watched<Vec<Key>>)>,
}

/// The fetcher reads its own files. They are watched so that a bad one is reported like any other.
#[derive(Clone)]
enum Role {
    Keys(KeyFile),
    Roots,
    BearerToken,
}

impl IssuerKeys {
    /// The keys of each issuer, keeping those whose source is among the `known`.
    pub fn for_issuers(known: &[Self], issuers: &[IssuerConfig]) -> Vec<Self> {
        let keys = |issuer: &IssuerConfig| {
            let same = known.iter().find(|known| known.source == issuer.keys);
            same.cloned().unwrap_or_else(|| Self::new(&issuer.keys))
        };
        issuers.iter().map(keys).collect()
    }

    /// Whether there are new keys.
    pub fn refresh(&mut self, pass: &mut ReloadPass) -> bool {
        let mut changed = false;
        for (role, file) in &mut self.files {
            changed |= file.refresh(pass, |bytes, warnings| role.parse(bytes, warnings));
        }
        if let Some(fetcher) = &self.fetcher {
            return fetcher.take_change();
        }
        if changed {
            let keys = self.files.iter().filter_map(|(_, file)| file.value());
            self.cell.replace(KeyRing(keys.flat_map(|keys| keys.iter().cloned()).collect()));
        }
        changed
    }

    pub fn problems(&self) -> impl Iterator<Item = Arc<FileProblem>> {
        let of_files = self.files.iter().filter_map(|(_, file)| file.problem().cloned());
        of_files.chain(self.fetcher.as_ref().and_then(|fetcher| fetcher.problem()))
    }

    /// Whether some file has never been good.
    pub fn lacks_a_file(&self) -> bool {
        self.files.iter().any(|(_, file)| file.value().is_none())
    }

    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().flat_map(|(_, file)| file.folders())
    }

    fn new(source: &KeySource) -> Self {
        let cell = Arc::<KeyCell>::default();
        let (files, fetcher): (Vec<_>, _) = match source {
            KeySource::Files(files) => {
                (files.iter().map(|key| (Role::Keys(key.clone()), &key.path)).collect(), None)
            }
            KeySource::Remote(remote) => {
                let files = [
                    (Role::Roots, &remote.ca_file),
                    (Role::BearerToken, &remote.bearer_token_file),
                ];
                let files =
                    files.into_iter().filter_map(|(role, path)| Some((role, path.as_ref()?)));
                (files.collect(), Some(Arc::new(Fetcher::new((**remote).clone(), cell.clone()))))
            }
        };
        let files =
            files.into_iter().map(|(role, path)| (role, Watched::new(path, KIND))).collect();
        Self { source: source.clone(), cell, fetcher, files }
    }
}

impl Role {
    fn parse(&self, bytes: Vec<u8>, warnings: &mut Vec<Problem>) -> Result<Vec<Key>, Problem> {
        match self {
            Self::Keys(file) => {
                let set = config::keys::parse(&bytes, file)?;
                warnings.extend(
                    set.skipped
                        .iter()
                        .take(20)
                        .map(|cause| Problem::new(format!("skipped {cause}"))),
                );
                Ok(set.keys)
            }
            Self::Roots => files::certificates(bytes).map(|_| Vec::new()),
            Self::BearerToken => files::bearer(bytes).map(|_| Vec::new()),
        }
    }
}
