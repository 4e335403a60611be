//! Warrants that were indexed together, and a mark on each of them that has been lifted since.

use std::sync::Arc;

use foldhash::HashMap;
use hashbrown::HashTable;

use super::anchor::Phase;
use super::lookup::{Lookup, Position};
use super::{Facts, Warrant};
use crate::policy::hash_of;

/// A clone shares the warrants and their tables. Lifting a warrant from a clone copies only the
/// marks, which take one bit for each warrant.
#[derive(Clone)]
pub(super) struct Segment {
    tables: Arc<Tables>,
    lifted: Arc<[u64]>,
    lifted_count: usize,
}

struct Tables {
    warrants: Vec<Arc<Warrant>>,
    by_id: HashTable<Position>,
    on_request: Lookup,
    /// Holds only the warrants that watch responses.
    on_response: Lookup,
    /// The warrants that watch responses, by fingerprint.
    response_warrants: HashMap<u64, Position>,
}

impl Segment {
    /// No two warrants may have the same id.
    pub fn new(warrants: Vec<Arc<Warrant>>) -> Self {
        let lifted = vec![0; warrants.len().div_ceil(u64::BITS as usize)].into();
        Self { tables: Arc::new(Tables::new(warrants)), lifted, lifted_count: 0 }
    }

    /// The number of warrants that have not been lifted.
    pub fn len(&self) -> usize {
        self.indexed_count() - self.lifted_count
    }

    pub fn lifted_count(&self) -> usize {
        self.lifted_count
    }

    /// The number of warrants, including those that have been lifted.
    pub fn indexed_count(&self) -> usize {
        self.tables.warrants.len()
    }

    /// Whether both segments are clones of one segment. They may have lifted different warrants.
    pub fn shares_tables_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.tables, &other.tables)
    }

    /// Whether another clone exists, so that dropping this one would free little.
    pub fn is_shared(&self) -> bool {
        Arc::strong_count(&self.tables) > 1
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Warrant>> + Clone {
        (0..self.indexed_count() as Position).filter_map(|position| self.at(position))
    }

    pub fn get(&self, id: &str) -> Option<&Arc<Warrant>> {
        self.at(self.tables.position_of(id)?)
    }

    /// Returns the warrant, unless it is not here or was lifted before.
    pub fn lift(&mut self, id: &str) -> Option<&Arc<Warrant>> {
        let position = self.tables.position_of(id)?;
        if self.is_lifted(position) {
            return None;
        }
        let (word, bit) = mark_of(position);
        Arc::make_mut(&mut self.lifted)[word] |= bit;
        self.lifted_count += 1;
        Some(&self.tables.warrants[position as usize])
    }

    /// The warrants that `later`, which is a clone of this segment, has lifted since.
    pub fn lifted_in<'a>(&'a self, later: &'a Self) -> impl Iterator<Item = &'a Arc<Warrant>> {
        let words = (0..).zip(self.lifted.iter().zip(later.lifted.iter()));
        words
            .filter(|(_, (before, after))| before != after)
            .flat_map(|(word, _)| word * u64::BITS..(word + 1) * u64::BITS)
            .filter(|&position| later.is_lifted(position))
            .filter_map(|position| self.at(position))
    }

    /// The warrants that might match the request, or with a `status`, its response.
    pub fn candidates<'a>(
        &'a self,
        facts: &Facts<'_>,
        status: Option<u16>,
    ) -> impl Iterator<Item = &'a Arc<Warrant>> + use<'a> {
        let Tables { on_request, on_response, .. } = &*self.tables;
        let lookup = if status.is_some() { on_response } else { on_request };
        lookup.candidates(facts, status).into_iter().filter_map(|position| self.at(position))
    }

    /// The number of warrants that are candidates for every request.
    pub fn unindexed(&self) -> usize {
        let positions = self.tables.on_request.unindexed.iter();
        positions.filter(|&&position| !self.is_lifted(position)).count()
    }

    /// The warrant with this fingerprint, if it watches responses.
    pub fn response_warrant(&self, fingerprint: u64) -> Option<&Arc<Warrant>> {
        self.at(*self.tables.response_warrants.get(&fingerprint)?)
    }

    fn at(&self, position: Position) -> Option<&Arc<Warrant>> {
        (!self.is_lifted(position)).then(|| &self.tables.warrants[position as usize])
    }

    fn is_lifted(&self, position: Position) -> bool {
        let (word, bit) = mark_of(position);
        self.lifted[word] & bit != 0
    }
}

impl Tables {
    fn new(warrants: Vec<Arc<Warrant>>) -> Self {
        let all = (0..).zip(warrants.iter().map(AsRef::as_ref));
        let watching = all.clone().filter(|(_, warrant)| warrant.predicate.watches_responses());
        let on_request = Lookup::new(Phase::Request, all);
        let on_response = Lookup::new(Phase::Response, watching.clone());
        let response_warrants =
            watching.map(|(position, warrant)| (warrant.fingerprint(), position)).collect();

        let hash_at = |position: &Position| hash_of(&*warrants[*position as usize].id);
        let mut by_id = HashTable::with_capacity(warrants.len());
        for position in 0..warrants.len() as Position {
            by_id.insert_unique(hash_at(&position), position, hash_at);
        }
        Self { warrants, by_id, on_request, on_response, response_warrants }
    }

    fn position_of(&self, id: &str) -> Option<Position> {
        let has_id = |position: &Position| *self.warrants[*position as usize].id == *id;
        self.by_id.find(hash_of(id), has_id).copied()
    }
}

/// The word of `Segment::lifted` that has this position's mark, and the mark's bit in that word.
fn mark_of(position: Position) -> (usize, u64) {
    ((position / u64::BITS) as usize, 1 << (position % u64::BITS))
}
