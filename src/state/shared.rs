//! The state that all workers share, and the one place where its snapshot is replaced.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::{Clock, FeedState, Snapshot};
use crate::policy::warrant::{ResponseCounters, WarrantIndex};
use crate::store::Journal;
use crate::telemetry::Telemetry;

/// Shared by all workers.
pub struct State {
    pub snapshot: ArcSwap<Snapshot>,
    pub journal: Arc<Journal>,
    pub feed: Arc<FeedState>,
    pub response_counters: ResponseCounters,
    /// Held while the snapshot is replaced, which both the files and the feed do.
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
            response_counters: ResponseCounters::default(),
            publishing: Mutex::default(),
            clock,
            telemetry,
        })
    }

    /// Replaces the warrants that come from the authority.
    pub fn set_authority_warrants(&self, issued: &WarrantIndex) {
        self.publish(|old| Snapshot {
            warrants: WarrantIndex::combined(&old.warrants, issued),
            ..old.clone()
        });
    }

    /// Returns the snapshot that was replaced.
    pub(crate) fn publish(&self, next: impl FnOnce(&Snapshot) -> Snapshot) -> Arc<Snapshot> {
        let _alone = self.publishing.lock();
        let snapshot = Arc::new(next(&self.snapshot.load()));
        let old = self.snapshot.swap(snapshot.clone());
        if !old.warrants.is_same_as(&snapshot.warrants) {
            self.response_counters.keep_only(&snapshot.warrants);
            self.telemetry.metrics.keep_hits_of(&snapshot.warrants);
        }
        old
    }
}
