//! The warrants from one source, indexed so that a change costs what it changes.
//!
//! The warrants are in a few segments, as in a log-structured merge tree. A change indexes only its
//! new warrants, together with the last few. Lifting a warrant marks it in its segment. A request
//! looks in every segment, so a [`Merge`] joins segments of similar size, and leaves out what was
//! lifted. That keeps the number of segments logarithmic: 100,000 warrants are in at most five.
//!
//! Invariants:
//!
//! - An id is in at most one segment, not counting where it is marked as lifted.
//! - A change to a set never changes a clone of it. So requests read a clone without a lock, and
//!   see all of a change or none of it.
//! - A merge never changes which warrants the set has, whatever changed while the merge ran. If
//!   merges are late, requests are slower, and their results are the same.
//! - Warrants that were added together stay in one segment, and keep their order.

use std::cmp::Reverse;
use std::sync::Arc;

use super::segment::Segment;
use super::{Facts, Warrant};

/// A segment with fewer warrants than this is indexed again with each addition. The tests use tiny
/// numbers, so that a few warrants make many segments.
const SMALL_SEGMENT: usize = if cfg!(test) { 3 } else { 16 };
/// A segment is merged with all smaller ones, unless it is this many times as large as they and its
/// own lifted warrants are together. A higher ratio means fewer segments, and more merging.
const SIZE_RATIO: usize = if cfg!(test) { 2 } else { 16 };

#[derive(Clone, Default)]
pub struct WarrantSet {
    /// None of these is empty.
    segments: Vec<Segment>,
    response_warrants: ResponseWarrants,
    /// Each lift replaces this, so the clones that still share it have lost no warrant.
    since_last_lift: Arc<()>,
}

/// Sums up the warrants that watch responses. Two sets with the same such warrants have equal sums.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct ResponseWarrants {
    pub count: usize,
    fingerprints: u64,
}

/// Segments that are to become one. The merge does not borrow its set, so it can run on another
/// thread while the set changes.
pub struct Merge {
    sources: Vec<Segment>,
}

/// The result of a [`Merge`], for [`WarrantSet::finish_merge`].
pub struct Merged {
    sources: Vec<Segment>,
    segment: Segment,
}

/// The segments that a merge has replaced. Whoever drops their last clone spends the time to free
/// them, and that should not be a request.
pub struct Retired(Vec<Segment>);

impl WarrantSet {
    /// No two warrants may have the same id.
    pub fn new(warrants: Vec<Arc<Warrant>>) -> Self {
        let mut set = Self::default();
        set.add(warrants);
        set
    }

    /// Adds warrants, each in place of any with the same id. No two may have the same id.
    pub fn add(&mut self, warrants: Vec<Arc<Warrant>>) {
        if warrants.is_empty() {
            return;
        }
        for warrant in &warrants {
            self.lift(&warrant.id);
            self.response_warrants.add(warrant);
        }
        let mut recent = Vec::new();
        for small in self.segments.extract_if(.., |segment| is_small(segment)) {
            recent.extend(small.iter().cloned());
        }
        recent.extend(warrants);
        self.segments.push(Segment::new(recent));
    }

    /// Does nothing if there is no warrant with this id.
    pub fn lift(&mut self, id: &str) {
        if let Some(warrant) = self.segments.iter_mut().find_map(|segment| segment.lift(id)) {
            self.response_warrants.remove(warrant);
            self.segments.retain(|segment| segment.len() > 0);
            self.since_last_lift = Arc::default();
        }
    }

    /// Whether this set may lack a warrant of `earlier`, which is the version that it replaces.
    pub(super) fn may_have_lifted_since(&self, earlier: &Self) -> bool {
        !Arc::ptr_eq(&self.since_last_lift, &earlier.since_last_lift)
    }

    pub fn get(&self, id: &str) -> Option<&Arc<Warrant>> {
        self.segments.iter().find_map(|segment| segment.get(id))
    }

    pub fn len(&self) -> usize {
        self.segments.iter().map(Segment::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    /// Every warrant, whether or not it has expired, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Warrant>> + Clone {
        self.segments.iter().flat_map(Segment::iter)
    }

    /// Returns the merge that is due, if any.
    pub fn plan_merge(&self) -> Option<Merge> {
        let mut by_size: Vec<_> = self.segments.iter().filter(|each| !is_small(each)).collect();
        by_size.sort_by_key(|segment| Reverse(segment.len()));
        let mut in_smaller: usize = by_size.iter().map(|segment| segment.len()).sum();
        let first = by_size.iter().position(|segment| {
            in_smaller -= segment.len();
            segment.len() < SIZE_RATIO * (in_smaller + segment.lifted_count())
        })?;
        Some(Merge { sources: by_size[first..].iter().copied().cloned().collect() })
    }

    /// Puts the merged segment in place of its sources, without what has left them meanwhile.
    pub fn finish_merge(&mut self, merged: Merged) -> Retired {
        let Merged { sources, mut segment } = merged;
        for source in &sources {
            let position = self.segments.iter().position(|each| each.shares_tables_with(source));
            let current = position.map(|position| self.segments.remove(position));
            // A source is gone if all of its warrants were lifted, or are in another segment now.
            let left: Vec<_> = match &current {
                Some(current) => source.lifted_in(current).collect(),
                None => source.iter().collect(),
            };
            for warrant in left {
                segment.lift(&warrant.id);
            }
        }
        if segment.len() > 0 {
            self.segments.push(segment);
        }
        Retired(sources)
    }

    /// Does the merges that are due, on this thread.
    pub fn merge_now(&mut self) {
        while let Some(merge) = self.plan_merge() {
            self.finish_merge(merge.run());
        }
    }

    /// Visits the warrants in force that might match the request, or with a `status`, its response.
    pub(super) fn visit_candidates<'a>(
        &'a self,
        facts: &Facts<'_>,
        status: Option<u16>,
        mut visit: impl FnMut(&'a Arc<Warrant>),
    ) {
        for segment in &self.segments {
            for warrant in segment.candidates(facts, status) {
                if warrant.in_force(facts.now) {
                    visit(warrant);
                }
            }
        }
    }

    pub(super) fn segments(&self) -> &[Segment] {
        &self.segments
    }

    pub(super) fn response_warrants(&self) -> ResponseWarrants {
        self.response_warrants
    }
}

impl Merge {
    /// Takes time in proportion to the warrants that are merged.
    pub fn run(self) -> Merged {
        let warrants = self.sources.iter().flat_map(Segment::iter).cloned().collect();
        Merged { segment: Segment::new(warrants), sources: self.sources }
    }
}

impl Retired {
    /// Whether a request may still be reading the segments.
    pub fn is_in_use(&self) -> bool {
        self.0.iter().any(Segment::is_shared)
    }
}

impl ResponseWarrants {
    fn add(&mut self, warrant: &Warrant) {
        if warrant.predicate.watches_responses() {
            self.count += 1;
            self.fingerprints = self.fingerprints.wrapping_add(warrant.fingerprint());
        }
    }

    fn remove(&mut self, warrant: &Warrant) {
        if warrant.predicate.watches_responses() {
            self.count -= 1;
            self.fingerprints = self.fingerprints.wrapping_sub(warrant.fingerprint());
        }
    }
}

fn is_small(segment: &Segment) -> bool {
    segment.indexed_count() < SMALL_SEGMENT
}
