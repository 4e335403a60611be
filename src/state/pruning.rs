//! Forgets what has expired.

use std::sync::Arc;
use std::time::Duration;

use super::{PruningClock, State};

impl State {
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
