//! The warrants that matched one request, and which of them is enforced.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Warrant;

/// The warrants that matched a request or its response, in the order in which they were found.
#[derive(Default)]
pub struct Matches<'a>(pub(super) SmallVec<[&'a Arc<Warrant>; 2]>);

impl<'a> Matches<'a> {
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &'a Arc<Warrant>> {
        self.0.iter().copied()
    }

    pub fn retain(&mut self, keep: impl Fn(&Warrant) -> bool) {
        self.0.retain(|warrant| keep(warrant));
    }

    /// The first of the warrants with the strongest action, or `None` if they all only log.
    pub fn enforced(&self) -> Option<&'a Arc<Warrant>> {
        // Of equal items, `max_by_key` returns the last, so the order is reversed.
        self.iter().rev().filter(|warrant| warrant.refuses()).max_by_key(|warrant| warrant.action)
    }

    pub(super) fn push(&mut self, warrant: &'a Arc<Warrant>) {
        self.0.push(warrant);
    }
}
