//! Holds one config together with the keys, warrants and revocations that it names.
//!
//! The reloader has one active [`Inputs`], from which it makes snapshots. A changed config becomes
//! a second `Inputs`, the candidate, which takes over when it is [ready](Inputs::readiness).
//!
//! # Invariants
//!
//! - A candidate starts with what the active inputs have read from the same files and URLs. So a
//!   change of the config loses no last good content, and fetches no keys again.
//! - The verifier, and with it the cache of verified tokens, is kept only if the issuers, the
//!   forwarding and the cache's settings are the same.
//! - A candidate never takes over while it lacks the keys of an issuer that works now, or while it
//!   has a problem with warrants or revocations that the active inputs don't have.
//! - If a new config keeps revocations for longer, the revocation files are read again, because
//!   their pruned entries are needed again.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::keys::IssuerKeys;
use super::revocations::RevocationFiles;
use super::source::Source;
use super::warrants::WarrantFiles;
use super::watched_file::{ReloadPass, WatchedFile};
use crate::config::{Config, FileProblem};
use crate::jwks::Fetcher;
use crate::jwt::{Issuer, OwnIssuer, Verifier};
use crate::policy::time::Time;
use crate::policy::warrant::WarrantIndex;
use crate::state::{Snapshot, Transmitter};

pub(super) struct Inputs {
    pub config: Arc<Config>,
    /// The keys of each issuer, in the order of `config.issuers`.
    keys: Vec<IssuerKeys>,
    /// The keys of each transmitter, in the config's order. The verifier never gets them.
    transmitter_keys: Vec<IssuerKeys>,
    verifier: Arc<Verifier>,
    warrants: WarrantFiles,
    revocations: RevocationFiles,
}

/// Whether a candidate can take over from the active inputs.
pub(super) enum Readiness {
    Ready,
    /// Nothing is wrong, but keys have not arrived yet, or a new file is still being written.
    Waiting,
    Blocked(Vec<Arc<FileProblem>>),
}

impl Inputs {
    /// Takes over from `earlier` what it can. Nothing is read until [`Self::refresh`].
    pub fn new(config: Arc<Config>, own: Option<OwnIssuer>, earlier: Option<&Self>) -> Self {
        let known_keys = earlier.map_or(&[][..], |earlier| &earlier.keys);
        let sources = config.issuers.iter().map(|issuer| &issuer.keys);
        let keys = IssuerKeys::for_sources(known_keys, sources);
        let known_keys = earlier.map_or(&[][..], |earlier| &earlier.transmitter_keys);
        let sources = config.transmitters().iter().map(|transmitter| &transmitter.keys);
        let transmitter_keys = IssuerKeys::for_sources(known_keys, sources);
        let verifier = match earlier {
            Some(earlier) if verify_alike(&earlier.config, &config) => earlier.verifier.clone(),
            Some(_) | None => Arc::new(new_verifier(&config, &keys, own)),
        };
        let max_warrant_bytes = config.startup.limits.warrant_file_bytes;
        let warrants = match earlier {
            Some(earlier) => earlier.warrants.for_paths(&config.warrants),
            None => WarrantFiles::new(max_warrant_bytes).for_paths(&config.warrants),
        };
        let mut revocations = match earlier {
            Some(earlier) => earlier.revocations.for_paths(&config.revocations),
            None => RevocationFiles::default().for_paths(&config.revocations),
        };
        if earlier.is_some_and(|earlier| retention(&earlier.config) < retention(&config)) {
            for file in revocations.list.files_mut() {
                file.force_reread();
            }
        }
        Self { config, keys, transmitter_keys, verifier, warrants, revocations }
    }

    /// Reads the files that have changed, and returns the sources that have new content.
    pub fn refresh(&mut self, pass: &mut ReloadPass, now: Time) -> Vec<Source> {
        let mut changed = Vec::new();
        let mut keys_changed = false;
        for keys in self.keys.iter_mut().chain(&mut self.transmitter_keys) {
            keys_changed |= keys.refresh(pass);
        }
        if keys_changed {
            changed.push(Source::Keys);
        }
        if self.warrants.refresh(pass) {
            changed.push(Source::Warrants);
        }
        if self.revocations.refresh(pass, now.minus(retention(&self.config))) {
            changed.push(Source::Revocations);
        }
        changed
    }

    pub fn snapshot(&self) -> Snapshot {
        let mut transmitters = Vec::new();
        for (config, keys) in self.config.transmitters().iter().zip(&self.transmitter_keys) {
            transmitters.push(Transmitter { config: config.clone(), keys: keys.cell.clone() });
        }
        Snapshot {
            transmitters: transmitters.into(),
            rules: self.config.rules.clone(),
            verifier: self.verifier.clone(),
            warrants: WarrantIndex {
                from_files: self.warrants.in_force.clone(),
                ..WarrantIndex::default()
            },
            revocations: self.revocations.sets.clone(),
            leeway: self.config.longest_leeway(),
        }
    }

    /// Whether `snapshot` has the same revocation sets. Pruning replaces a set without any change
    /// to a file.
    pub fn has_revocations_of(&self, snapshot: &Snapshot) -> bool {
        let own = self.revocations.sets.iter().map(Arc::as_ptr);
        own.eq(snapshot.revocations.iter().map(Arc::as_ptr))
    }

    /// How many routes, keys, warrants or revocations there are. Certificates are kept elsewhere.
    pub fn entries(&self, source: Source) -> Option<usize> {
        match source {
            Source::Config => Some(self.config.rules.routes.len()),
            Source::Keys => Some(self.all_keys().map(|keys| keys.cell.count()).sum()),
            Source::Warrants => Some(self.warrants.in_force.len()),
            Source::Revocations => Some(self.revocations.entries()),
            Source::Certificates => None,
        }
    }

    pub fn problems(&self) -> impl Iterator<Item = (Source, Arc<FileProblem>)> {
        let keys = self.all_keys().flat_map(IssuerKeys::problems);
        let warrants = self.warrants.problems().cloned();
        let revocations = self.revocations.list.problems().cloned();
        keys.map(|problem| (Source::Keys, problem))
            .chain(warrants.map(|problem| (Source::Warrants, problem)))
            .chain(revocations.map(|problem| (Source::Revocations, problem)))
    }

    /// Says whether these inputs can take over from `active`.
    ///
    /// A problem that `active` has too does not block them, and neither does a new issuer whose
    /// provider is down.
    pub fn readiness(&self, active: &Self) -> Readiness {
        let mut problems = Vec::new();
        let mut lacks_keys = false;
        for (issuer, keys) in self.config.issuers.iter().zip(&self.keys) {
            let would_lose_keys = !keys.cell.is_loaded()
                && issuer.rules.names.iter().any(|name| active.has_keys_for(name));
            if keys.lacks_a_file() || would_lose_keys {
                lacks_keys = true;
                problems.extend(keys.problems());
            }
        }
        // A transmitter's provider holds up no config, but a file that is wrong does.
        for keys in self.transmitter_keys.iter().filter(|keys| keys.lacks_a_file()) {
            lacks_keys = true;
            problems.extend(keys.problems());
        }
        for (source, problem) in self.problems() {
            if source != Source::Keys && !active.has_problem(&problem) {
                problems.push(problem);
            }
        }
        let has_unread_file = self.warrants.list.files().any(WatchedFile::is_unread)
            || self.revocations.list.files().any(WatchedFile::is_unread);
        if !problems.is_empty() {
            Readiness::Blocked(problems)
        } else if lacks_keys || has_unread_file {
            Readiness::Waiting
        } else {
            Readiness::Ready
        }
    }

    pub fn fetchers(&self) -> impl Iterator<Item = &Fetcher> {
        self.all_keys().filter_map(|keys| keys.fetcher.as_deref())
    }

    /// The folders to watch for changes.
    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        let of_keys = self.all_keys().flat_map(IssuerKeys::folders);
        of_keys.chain(self.warrants.list.folders()).chain(self.revocations.list.folders())
    }

    fn all_keys(&self) -> impl Iterator<Item = &IssuerKeys> {
        self.keys.iter().chain(&self.transmitter_keys)
    }

    fn has_keys_for(&self, issuer_name: &str) -> bool {
        self.verifier.issuers().any(|(name, issuer)| name == issuer_name && issuer.keys.count() > 0)
    }

    fn has_problem(&self, problem: &FileProblem) -> bool {
        self.problems().any(|(_source, known)| *known == *problem)
    }
}

/// Whether a token that was verified and cached under one config is the same under the other.
fn verify_alike(old: &Config, new: &Config) -> bool {
    old.issuers == new.issuers && old.forwarding == new.forwarding && old.cache == new.cache
}

fn new_verifier(config: &Config, keys: &[IssuerKeys], own: Option<OwnIssuer>) -> Verifier {
    let mut issuers = Vec::new();
    for (issuer, keys) in config.issuers.iter().zip(keys) {
        issuers.push(Issuer { rules: issuer.rules.clone(), keys: keys.cell.clone() });
    }
    Verifier::new(issuers, own, config.forwarding.clone(), config.cache)
}

/// How long a line of a revocation file is kept after its expiry, which is as long as its token can
/// be in use.
fn retention(config: &Config) -> Duration {
    let streams_outlive_tokens = config.rules.routes.iter().any(|route| !route.close_at_expiry);
    if streams_outlive_tokens { Duration::MAX } else { config.longest_leeway() }
}
