//! A config together with the files that it names.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::keys::IssuerKeys;
use super::revocations::RevocationFiles;
use super::source::Source;
use super::warrants::WarrantFiles;
use super::watched_file::{ReloadPass, Watched};
use crate::config::{Config, FileProblem};
use crate::jwks::Fetcher;
use crate::jwt::{Issuer, OwnIssuer, Verifier};
use crate::policy::time::Time;
use crate::state::Snapshot;

pub(super) struct Inputs {
    pub config: Arc<Config>,
    keys: Vec<IssuerKeys>,
    verifier: Arc<Verifier>,
    warrants: WarrantFiles,
    revocations: RevocationFiles,
}

impl Inputs {
    /// Takes over what `earlier` has read of the same files, and its cache if the issuers are the same.
    pub fn new(config: Arc<Config>, own: Option<OwnIssuer>, earlier: Option<&Self>) -> Self {
        let keys =
            IssuerKeys::for_issuers(earlier.map_or(&[], |earlier| &earlier.keys), &config.issuers);
        let same_trust = |Self { config: old, .. }: &&Self| {
            (&old.issuers, &old.forwarding, old.cache)
                == (&config.issuers, &config.forwarding, config.cache)
        };
        let verifier = earlier.filter(same_trust).map(|earlier| earlier.verifier.clone());
        let verifier = verifier.unwrap_or_else(|| {
            let issuers = config.issuers.iter().zip(&keys);
            let issuers = issuers.map(|(issuer, keys)| Issuer {
                rules: issuer.rules.clone(),
                keys: keys.cell.clone(),
            });
            Arc::new(Verifier::new(issuers.collect(), own, config.forwarding.clone(), config.cache))
        });
        let none = (
            WarrantFiles::new(config.startup.limits.warrant_file_bytes),
            RevocationFiles::default(),
        );
        let (warrants, revocations) =
            earlier.map_or((&none.0, &none.1), |old| (&old.warrants, &old.revocations));
        let mut revocations = revocations.for_paths(&config.revocations);
        // Entries that were pruned under a shorter retention are needed again.
        if earlier.is_some_and(|earlier| retention(&earlier.config) < retention(&config)) {
            revocations.list.files_mut().for_each(Watched::forget);
        }
        Self { warrants: warrants.for_paths(&config.warrants), revocations, config, keys, verifier }
    }

    /// The sources that changed.
    pub fn refresh(&mut self, pass: &mut ReloadPass, now: Time) -> Vec<Source> {
        let keys = self.keys.iter_mut().fold(false, |changed, keys| keys.refresh(pass) | changed);
        let warrants = self.warrants.refresh(pass);
        let revocations = self.revocations.refresh(pass, now.minus(retention(&self.config)));
        [(Source::Keys, keys), (Source::Warrants, warrants), (Source::Revocations, revocations)]
            .into_iter()
            .filter_map(|(source, changed)| changed.then_some(source))
            .collect()
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            rules: self.config.rules.clone(),
            verifier: self.verifier.clone(),
            warrants: (*self.warrants.index).clone(),
            revocations: self.revocations.sets.clone(),
            leeway: self.config.longest_leeway(),
        }
    }

    /// Whether the snapshot's revocations are these, pruning included.
    pub fn has_revocations_of(&self, snapshot: &Snapshot) -> bool {
        self.revocations
            .sets
            .iter()
            .map(Arc::as_ptr)
            .eq(snapshot.revocations.iter().map(Arc::as_ptr))
    }

    /// How many routes, keys, warrants or revocations there are.
    pub fn entries(&self, source: Source) -> Option<usize> {
        match source {
            Source::Config => Some(self.config.rules.routes.len()),
            Source::Keys => Some(self.keys.iter().map(|keys| keys.cell.count()).sum()),
            Source::Warrants => Some(self.warrants.index.in_files().len()),
            Source::Revocations => Some(self.revocations.entries()),
            Source::Certificates => None,
        }
    }

    pub fn problems(&self) -> impl Iterator<Item = (Source, Arc<FileProblem>)> {
        let warrants = self.warrants.list.problems().chain(&self.warrants.duplicates);
        (self.keys.iter().flat_map(IssuerKeys::problems).map(|problem| (Source::Keys, problem)))
            .chain(warrants.map(|problem| (Source::Warrants, problem.clone())))
            .chain(
                self.revocations
                    .list
                    .problems()
                    .map(|problem| (Source::Revocations, problem.clone())),
            )
    }

    /// What stands in the way of these inputs taking over from `active`; `None` if nothing does.
    /// The list is empty while keys are on their way, or a new file is being written.
    ///
    /// A problem that the gate already lives with is no obstacle, and neither is a new issuer whose
    /// provider is down. Losing the keys of an issuer that works now is.
    pub fn obstacles(&self, active: &Self) -> Option<Vec<Arc<FileProblem>>> {
        let works = |name: &str| {
            active
                .verifier
                .issuers()
                .any(|(known, issuer)| known == name && issuer.keys.count() > 0)
        };
        let unready: Vec<_> = (self.config.issuers.iter().zip(&self.keys))
            .filter(|(issuer, keys)| {
                keys.lacks_a_file()
                    || (keys.cell.count() == 0 && issuer.rules.names.iter().any(|name| works(name)))
            })
            .collect();
        let is_new = |problem: &Arc<_>| !active.problems().any(|(_, known)| known == *problem);
        let lists =
            self.problems().filter(|(source, problem)| *source != Source::Keys && is_new(problem));
        let keys = unready.iter().flat_map(|(_, keys)| keys.problems());
        let problems: Vec<_> = keys.chain(lists.map(|(_, problem)| problem)).collect();
        let unread = self.warrants.list.files().any(Watched::is_unread)
            || self.revocations.list.files().any(Watched::is_unread);
        (unread || !unready.is_empty() || !problems.is_empty()).then_some(problems)
    }

    pub fn fetchers(&self) -> impl Iterator<Item = &Fetcher> {
        self.keys.iter().filter_map(|keys| keys.fetcher.as_deref())
    }

    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        (self.keys.iter().flat_map(IssuerKeys::folders))
            .chain(self.warrants.list.folders())
            .chain(self.revocations.list.folders())
    }
}

/// How long a line of a revocation file is kept after its expiry: while its token can be in use.
fn retention(config: &Config) -> Duration {
    let lasting = config.rules.routes.iter().any(|route| !route.close_at_expiry);
    if lasting { Duration::MAX } else { config.longest_leeway() }
}
