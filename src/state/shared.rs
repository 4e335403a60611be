//! The state that all workers share, and the one place where its snapshot is replaced.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::{Clock, FeedState, Snapshot};
use crate::policy::warrant::{ResponseCounters, WarrantSet};
use crate::store::Journal;
use crate::telemetry::Telemetry;

pub struct State {
    pub snapshot: ArcSwap<Snapshot>,
    /// The tokens that this gate has intercepted.
    pub journal: Arc<Journal>,
    pub feed: Arc<FeedState>,
    /// Why the authority in this process can't read its store, if it can't.
    pub store_problem: Mutex<Option<String>>,
    pub response_counters: ResponseCounters,
    /// Held while the snapshot is replaced. Both the reloader and the feed replace it, and neither
    /// may lose the other's change.
    publishing: Mutex<()>,
    pub clock: Clock,
    pub telemetry: Arc<Telemetry>,
}

impl State {
    pub fn new(
        snapshot: Snapshot,
        feed: Arc<FeedState>,
        journal: Arc<Journal>,
        clock: Clock,
        telemetry: Arc<Telemetry>,
    ) -> Arc<Self> {
        Arc::new(Self {
            snapshot: ArcSwap::from_pointee(snapshot),
            journal,
            feed,
            store_problem: Mutex::default(),
            response_counters: ResponseCounters::default(),
            publishing: Mutex::default(),
            clock,
            telemetry,
        })
    }

    /// Replaces the warrants that come from the authority.
    pub fn set_authority_warrants(&self, issued: &WarrantSet) {
        self.publish(|old| old.clone().with_authority_warrants(issued.clone()));
    }

    /// Replaces the snapshot with what `next` makes of it, and returns the old snapshot.
    pub(crate) fn publish(&self, next: impl FnOnce(&Snapshot) -> Snapshot) -> Arc<Snapshot> {
        let _guard = self.publishing.lock();
        let snapshot = Arc::new(next(&self.snapshot.load()));
        let old = self.snapshot.swap(snapshot.clone());
        if !old.warrants.watches_responses_like(&snapshot.warrants) {
            self.response_counters.retain_warrants(&snapshot.warrants);
        }
        if snapshot.warrants.may_have_lifted_since(&old.warrants) {
            self.telemetry.metrics.retain_warrant_series(&snapshot.warrants);
        }
        old
    }
}
