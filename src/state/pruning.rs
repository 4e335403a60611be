//! Removes expired revocations and cached tokens from memory.

use std::sync::Arc;
use std::time::Duration;

use super::{PruningClock, State};

/// A cached token counts as this many revocations when the pause is computed.
const CACHED_TOKEN_WEIGHT: usize = 20;

impl State {
    /// Prunes again and again. The more entries there are, the longer it pauses in between.
    pub async fn prune_forever(self: Arc<Self>) {
        let mut clock = PruningClock::new((self.clock)());
        loop {
            let entries_left = self.prune(&mut clock).await;
            tokio::time::sleep(pruning_pause(entries_left)).await;
        }
    }

    /// Prunes once, and returns the weighted number of entries that are left.
    async fn prune(&self, clock: &mut PruningClock) -> usize {
        let snapshot = self.snapshot.load_full();
        let now = clock.read((self.clock)());
        let horizon = now.minus(snapshot.leeway);
        snapshot.verifier.prune(now);
        // A million revocations take tens of milliseconds, for which the feed must not wait.
        let feed = self.feed.clone();
        if let Err(error) = tokio::task::spawn_blocking(move || feed.prune(horizon)).await {
            tracing::error!(%error, "revocations could not be pruned");
        }
        self.journal.prune(horizon).await;
        self.journal.list().len()
            + self.feed.revoked.len()
            + CACHED_TOKEN_WEIGHT * snapshot.verifier.cache_usage().tokens
    }
}

/// Keeps pruning to a small share of one core. The pause is one second, plus one minute for each
/// million entries.
pub(crate) fn pruning_pause(entries: usize) -> Duration {
    Duration::from_secs(1) + Duration::from_micros(60 * entries as u64)
}
