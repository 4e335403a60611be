//! What the gate knows.

mod clock;
mod feed;
mod leases;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
pub use clock::{Clock, PruningClock, system_time};
pub use feed::FeedState;
use parking_lot::Mutex;

use crate::config::Rules;
use crate::jwt::Verifier;
use crate::policy::revocation::RevocationSet;
use crate::policy::warrant::{Action, ResponseCounters, WarrantIndex};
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

/// What requests are decided by, replaced as a whole.
#[derive(Clone)]
pub struct Snapshot {
    pub rules: Rules,
    pub verifier: Arc<Verifier>,
    pub warrants: WarrantIndex,
    pub revocations: Vec<Arc<RevocationSet>>,
    /// The longest leeway of any issuer: how long a revocation must outlive its token.
    pub leeway: Duration,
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

    /// Sets the gauges that describe the state.
    pub fn measure(&self) {
        let (snapshot, metrics) = (self.snapshot.load(), &self.telemetry.metrics);
        let (cache, intercepted) = (snapshot.verifier.cache_usage(), self.journal.list());
        metrics.cache_entries.set(cache.tokens as i64);
        metrics.cache_bytes.set(cache.bytes as i64);
        metrics.keys.reset();
        for (name, issuer) in snapshot.verifier.issuers() {
            metrics.keys.with_label_values(&[name]).set(issuer.keys.count() as i64);
        }
        let (now, mut in_force) = ((self.clock)(), [0; Action::ALL.len()]);
        for warrant in snapshot.warrants.iter().filter(|warrant| warrant.in_force(now)) {
            in_force[warrant.action as usize] += 1;
        }
        for action in Action::ALL {
            metrics.warrants.with_label_values(&[action.name()]).set(in_force[action as usize]);
        }
        metrics.warrants_unindexed.set(snapshot.warrants.unindexed() as i64);
        let from_files = snapshot.revocations.iter().map(|set| set.len() as i64).sum();
        metrics.revocations.with_label_values(&["file"]).set(from_files);
        metrics.revocations.with_label_values(&["intercepted"]).set(intercepted.len() as i64);
        metrics.revocations.with_label_values(&["authority"]).set(self.feed.revoked.len() as i64);
        if snapshot.verifier.has_authority() {
            metrics.feed_staleness.set(self.feed.staleness().as_secs_f64());
            metrics.feed_position.set(self.feed.cursor().map_or(0, |cursor| cursor.position));
        }
        metrics.revocation_list_full.set(intercepted.is_full().into());
    }

    /// Drops expired interceptions and cached tokens, less often the more there are.
    pub async fn prune_forever(self: Arc<Self>) {
        let mut clock = PruningClock::new((self.clock)());
        loop {
            let (snapshot, now) = (self.snapshot.load_full(), clock.read((self.clock)()));
            snapshot.verifier.prune(now);
            self.feed.prune(now.minus(snapshot.leeway));
            self.journal.prune(now.minus(snapshot.leeway)).await;
            let entries = self.journal.list().len()
                + self.feed.revoked.len()
                + 20 * snapshot.verifier.cache_usage().tokens;
            drop(snapshot);
            tokio::time::sleep(pruning_pause(entries)).await;
        }
    }
}

/// Keeps pruning to a small share of one core: a second, and a minute for a million entries.
pub(crate) fn pruning_pause(entries: usize) -> Duration {
    Duration::from_secs(1) + Duration::from_micros(60 * entries as u64)
}
