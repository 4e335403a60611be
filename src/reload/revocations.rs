//! Turns revocation files into the sets in which tokens are looked up.
//!
//! While any file is bad or still changing, revocations are added but not removed, because an entry
//! may be on its way from one file to another.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use super::folder::FileList;
use super::watched_file::{FileKind, ReloadPass};
use crate::config::{revocations, text};
use crate::policy::revocation::RevocationSet;
use crate::policy::time::Time;
use crate::state::pruning_pause;

const KIND: FileKind =
    FileKind { max_bytes: revocations::MAX_BYTES, line_based: true, appendable: true };

/// Sets below this size are merged, so that a folder of many files is still one look-up. Larger
/// sets are not copied.
const MERGE_BELOW: usize = 50_000;

pub struct RevocationFiles {
    pub list: FileList<RevocationSet>,
    pub sets: Vec<Arc<RevocationSet>>,
    /// The sets from when every file was last good. They stay in force while a file is bad.
    baseline: Vec<Arc<RevocationSet>>,
    /// Whether `sets` may hold entries that no file has any more.
    stale: bool,
    next_pruning: Instant,
}

impl Default for RevocationFiles {
    fn default() -> Self {
        Self {
            list: FileList::new(KIND, &[]),
            sets: Vec::new(),
            baseline: Vec::new(),
            stale: false,
            next_pruning: Instant::now(),
        }
    }
}

impl RevocationFiles {
    /// Makes a copy for another list of paths. Its sets are the same until it is refreshed.
    pub fn for_paths(&self, paths: &[PathBuf]) -> Self {
        Self {
            list: self.list.for_paths(paths),
            sets: self.sets.clone(),
            baseline: self.baseline.clone(),
            stale: true,
            next_pruning: self.next_pruning,
        }
    }

    /// Returns whether a file changed. `sets` also changes when the entries that expired by
    /// `horizon` are pruned.
    pub fn refresh(&mut self, pass: &mut ReloadPass, horizon: Time) -> bool {
        let changed = self.list.refresh(pass, |_path, bytes, _warnings| {
            revocations::parse(&text::decode(bytes)?, horizon)
        });
        let pruned = self.prune(horizon);
        if changed || pruned || (self.stale && self.list.is_current()) {
            self.rebuild_sets();
        }
        changed
    }

    pub fn entries(&self) -> usize {
        self.sets.iter().map(|set| set.len()).sum()
    }

    fn rebuild_sets(&mut self) {
        let mut sets: Vec<_> = self.list.files().filter_map(|file| file.value().cloned()).collect();
        self.stale = !self.list.is_current();
        if self.stale {
            for old in &self.baseline {
                if !sets.iter().any(|set| Arc::ptr_eq(set, old)) {
                    sets.push(old.clone());
                }
            }
        } else {
            self.baseline.clone_from(&sets);
        }
        self.sets = merge_small(sets);
    }

    /// Removes expired entries, if it is time for that. Returns whether any set was replaced.
    fn prune(&mut self, horizon: Time) -> bool {
        if Instant::now() < self.next_pruning {
            return false;
        }
        self.next_pruning = Instant::now() + pruning_pause(self.entries());
        let mut pruned = false;
        for file in self.list.files_mut() {
            let Some(set) = file.value() else { continue };
            if !set.has_expired_entries(horizon) {
                continue;
            }
            let mut live = RevocationSet::default();
            if live.absorb(set, horizon).is_ok() {
                file.set_value(live);
                pruned = true;
            }
        }
        pruned
    }
}

/// A set that does not fit into the merged set stays a set of its own.
fn merge_small(mut sets: Vec<Arc<RevocationSet>>) -> Vec<Arc<RevocationSet>> {
    if sets.len() > 1 {
        let mut merged = RevocationSet::default();
        sets.retain(|set| {
            let is_merged = set.len() < MERGE_BELOW && merged.absorb(set, Time::MIN).is_ok();
            !is_merged
        });
        sets.push(Arc::new(merged));
    }
    sets.retain(|set| !set.is_empty());
    sets
}
