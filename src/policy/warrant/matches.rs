//! The warrants that matched one request.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{Action, Warrant};

/// The warrants that caught a request, in the order of their files.
#[derive(Default)]
pub struct Matches<'a>(pub(super) SmallVec<[&'a Arc<Warrant>; 2]>);

impl<'a> Matches<'a> {
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &'a Arc<Warrant>> {
        self.0.iter().copied()
    }

    pub fn retain(&mut self, keep: impl Fn(&Warrant) -> bool) {
        self.0.retain(|warrant| keep(warrant));
    }

    /// The first of the warrants with the strongest action, unless that is only `log`.
    pub fn enforced(&self) -> Option<&'a Arc<Warrant>> {
        self.iter().rev().filter(|w| w.action > Action::Log).max_by_key(|warrant| warrant.action)
    }
}
