//! Finds the warrants that match a request, and evaluates only those that might.
//!
//! Invariants:
//!
//! - The index gives the same answer as evaluating every warrant in force. Property tests in
//!   `tests/` and the `warrants` fuzz target compare the two.
//! - Matches from files come first, by file and line. Those from the authority follow, by id. So
//!   every gate names the same warrant, in whatever order it has learned of them.
//! - An expired warrant may stay in the index. Expiry is checked on every lookup.

use std::path::Path;
use std::sync::Arc;

use super::segment::Segment;
use super::{Action, Facts, Matches, Warrant, WarrantSet};

/// The same id can be in both sets. Both warrants are then in force.
#[derive(Clone, Default)]
pub struct WarrantIndex {
    pub from_files: WarrantSet,
    pub from_authority: WarrantSet,
}

impl WarrantIndex {
    /// An index of the warrants from files.
    pub fn new(warrants: Vec<Arc<Warrant>>) -> Self {
        Self { from_files: WarrantSet::new(warrants), from_authority: WarrantSet::default() }
    }

    /// The warrants in force that match the request, whatever the response will be.
    pub fn matching(&self, facts: &Facts<'_>) -> Matches<'_> {
        self.evaluating_to(Some(true), facts, None)
    }

    /// Every warrant, whether or not it has expired, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Warrant>> + Clone {
        self.from_files.iter().chain(self.from_authority.iter())
    }

    /// The warrants from files, sorted by file and line.
    pub fn in_files(&self) -> Vec<&Arc<Warrant>> {
        let mut warrants: Vec<_> = self.from_files.iter().collect();
        warrants.sort_by_key(|warrant| place_of(warrant));
        warrants
    }

    pub fn contains(&self, id: &str, action: Action) -> bool {
        let mut with_id = self.sets().into_iter().filter_map(|set| set.get(id));
        with_id.any(|warrant| warrant.action == action)
    }

    /// Whether this index may lack a warrant of `earlier`, which is the version that it replaces.
    pub fn may_have_lifted_since(&self, earlier: &Self) -> bool {
        self.from_files.may_have_lifted_since(&earlier.from_files)
            || self.from_authority.may_have_lifted_since(&earlier.from_authority)
    }

    /// The number of warrants that have to be evaluated for every request.
    pub fn unindexed(&self) -> usize {
        self.segments().map(Segment::unindexed).sum()
    }

    /// Whether any warrant asks about responses.
    pub fn watches_responses(&self) -> bool {
        self.sets().iter().any(|set| set.response_warrants().count > 0)
    }

    /// Whether the same warrants ask about responses in both indexes.
    pub fn watches_responses_like(&self, other: &Self) -> bool {
        self.sets().map(WarrantSet::response_warrants)
            == other.sets().map(WarrantSet::response_warrants)
    }

    /// The warrants in force that the request left undecided, and that this response might match.
    pub(super) fn undecided(&self, facts: &Facts<'_>, status: u16) -> Matches<'_> {
        self.evaluating_to(None, facts, Some(status))
    }

    /// The warrant with this fingerprint, if it watches responses.
    pub(super) fn response_warrant(&self, fingerprint: u64) -> Option<&Arc<Warrant>> {
        self.segments().find_map(|segment| segment.response_warrant(fingerprint))
    }

    /// The candidates whose predicate gives `verdict` on the request alone.
    fn evaluating_to(
        &self,
        verdict: Option<bool>,
        facts: &Facts<'_>,
        status: Option<u16>,
    ) -> Matches<'_> {
        let Matches(mut found) = Matches::default();
        let mut search = |set| {
            WarrantSet::visit_candidates(set, facts, status, |warrant| {
                if warrant.predicate.evaluate(facts, None) == verdict {
                    found.push(warrant);
                }
            });
            found.len()
        };
        let in_files = search(&self.from_files);
        if search(&self.from_authority) > 1 {
            found[..in_files].sort_by_key(|warrant| place_of(warrant));
            found[in_files..].sort_by_key(|warrant| &warrant.id);
        }
        Matches(found)
    }

    fn sets(&self) -> [&WarrantSet; 2] {
        [&self.from_files, &self.from_authority]
    }

    fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.sets().into_iter().flat_map(WarrantSet::segments)
    }
}

/// Warrants on one line are in one segment, where a stable sort keeps them in the file's order.
fn place_of(warrant: &Warrant) -> (&Path, u32) {
    (Path::new(&*warrant.source), warrant.line)
}
