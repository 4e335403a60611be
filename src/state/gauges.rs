//! Describes the state in metrics.

use super::{Snapshot, State};
use crate::policy::warrant::Action;

impl State {
    /// Sets the gauges that describe the state. It runs when the metrics are scraped.
    pub fn update_gauges(&self) {
        let snapshot = self.snapshot.load();
        self.measure_verifier(&snapshot);
        self.measure_warrants(&snapshot);
        self.measure_revocations(&snapshot);
        if snapshot.verifier.has_authority() {
            self.measure_feed();
        }
    }

    fn measure_verifier(&self, snapshot: &Snapshot) {
        let metrics = &self.telemetry.metrics;
        let cache = snapshot.verifier.cache_usage();
        metrics.cache_entries.set(cache.tokens as i64);
        metrics.cache_bytes.set(cache.bytes as i64);
        metrics.keys.reset();
        for (name, issuer) in snapshot.verifier.issuers() {
            metrics.keys.with_label_values(&[name]).set(issuer.keys.count() as i64);
        }
    }

    fn measure_warrants(&self, snapshot: &Snapshot) {
        let metrics = &self.telemetry.metrics;
        let now = (self.clock)();
        let mut in_force = [0; Action::ALL.len()];
        for warrant in snapshot.warrants.iter().filter(|warrant| warrant.in_force(now)) {
            in_force[warrant.action as usize] += 1;
        }
        for action in Action::ALL {
            metrics.warrants.with_label_values(&[action.name()]).set(in_force[action as usize]);
        }
        metrics.warrants_unindexed.set(snapshot.warrants.unindexed() as i64);
    }

    fn measure_revocations(&self, snapshot: &Snapshot) {
        let metrics = &self.telemetry.metrics;
        let intercepted = self.journal.list();
        let from_files = snapshot.revocations.iter().map(|set| set.len() as i64).sum();
        metrics.revocations.with_label_values(&["file"]).set(from_files);
        metrics.revocations.with_label_values(&["intercepted"]).set(intercepted.len() as i64);
        metrics.revocations.with_label_values(&["authority"]).set(self.feed.revoked.len() as i64);
        metrics.revocation_list_full.set(intercepted.is_full().into());
    }

    fn measure_feed(&self) {
        let metrics = &self.telemetry.metrics;
        metrics.feed_staleness.set(self.feed.staleness().as_secs_f64());
        metrics.feed_position.set(self.feed.cursor().map_or(0, |cursor| cursor.position));
    }
}
