//! From revocation files to the sets that requests are looked up in.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use super::folder::FileList;
use super::watched_file::{Kind, ReloadPass};
use crate::config::{revocations, text};
use crate::policy::revocation::RevocationSet;
use crate::policy::time::Time;
use crate::state::pruning_pause;

const KIND: Kind = Kind { max_bytes: revocations::MAX_BYTES, line_based: true, appendable: true };

/// Sets below this size are merged, so that a folder of many files is still one look-up. Larger
/// ones are not copied.
const SMALL: usize = 50_000;

pub struct RevocationFiles {
    pub list: FileList<RevocationSet>,
    pub sets: Vec<Arc<RevocationSet>>,
    /// The sets from when every file was last good. They stay in force while one is bad.
    baseline: Vec<Arc<RevocationSet>>,
    stale: bool,
    next_pruning: Instant,
}

impl Default for RevocationFiles {
    fn default() -> Self {
        let (list, next_pruning) = (FileList::new(KIND, &[]), Instant::now());
        Self { list, sets: Vec::new(), baseline: Vec::new(), stale: false, next_pruning }
    }
}

impl RevocationFiles {
    pub fn for_paths(&self, paths: &[PathBuf]) -> Self {
        let (sets, baseline) = (self.sets.clone(), self.baseline.clone());
        Self { list: self.list.for_paths(paths), sets, baseline, stale: true, ..*self }
    }

    /// Whether a file changed. `sets` also changes when entries that expired by `horizon` go.
    pub fn refresh(&mut self, pass: &mut ReloadPass, horizon: Time) -> bool {
        let changed = self
            .list
            .refresh(pass, |_, bytes, _| revocations::parse(&text::decode(bytes)?, horizon));
        if self.prune(horizon) || changed || (self.stale && self.list.is_current()) {
            let mut sets: Vec<_> =
                self.list.files().filter_map(|file| file.value().cloned()).collect();
            self.stale = !self.list.is_current();
            if self.stale {
                let replaced = |old: &&Arc<_>| !sets.iter().any(|set| Arc::ptr_eq(set, old));
                sets.extend(self.baseline.iter().filter(replaced).cloned().collect::<Vec<_>>());
            } else {
                self.baseline.clone_from(&sets);
            }
            self.sets = merge_small(sets);
        }
        changed
    }

    pub fn entries(&self) -> usize {
        self.sets.iter().map(|set| set.len()).sum()
    }

    fn prune(&mut self, horizon: Time) -> bool {
        if Instant::now() < self.next_pruning {
            return false;
        }
        self.next_pruning = Instant::now() + pruning_pause(self.entries());
        let mut pruned = false;
        for file in self.list.files_mut() {
            let mut live = RevocationSet::default();
            if file.value().is_some_and(|set| {
                set.has_lapsed_entries(horizon) && live.absorb(set, horizon).is_ok()
            }) {
                file.set_value(live);
                pruned = true;
            }
        }
        pruned
    }
}

fn merge_small(mut sets: Vec<Arc<RevocationSet>>) -> Vec<Arc<RevocationSet>> {
    if sets.len() > 1 {
        let mut merged = RevocationSet::default();
        sets.retain(|set| set.len() >= SMALL || merged.absorb(set, Time::MIN).is_err());
        sets.push(Arc::new(merged));
    }
    sets.retain(|set| !set.is_empty());
    sets
}
