//! Merges the segments of the authority's warrants, away from the thread that follows the feed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::State;

/// How long to wait for requests to finish with the segments that a merge has replaced. After that,
/// the last of those requests frees them.
const RETIRE_TIMEOUT: Duration = Duration::from_millis(50);
const RETIRE_POLL: Duration = Duration::from_millis(1);

impl State {
    pub async fn merge_warrants_forever(self: Arc<Self>) {
        loop {
            self.feed.merge_due.notified().await;
            let state = self.clone();
            if let Err(error) = tokio::task::spawn_blocking(move || state.merge_warrants()).await {
                tracing::error!(%error, "warrants could not be merged");
            }
        }
    }

    fn merge_warrants(&self) {
        while let Some(merge) = self.feed.plan_merge() {
            let started = Instant::now();
            let merged = merge.run();
            let retired =
                self.feed.finish_merge(merged, |issued| self.set_authority_warrants(&issued));
            tracing::debug!(micros = started.elapsed().as_micros(), "warrants merged");

            let deadline = Instant::now() + RETIRE_TIMEOUT;
            while retired.is_in_use() && Instant::now() < deadline {
                std::thread::sleep(RETIRE_POLL);
            }
        }
    }
}
