//! Logs when a gate starts to refuse every token because of its feed, and when that ends.
//!
//! Going stale is the absence of heartbeats, so there is no event to log it from. A timer looks.

use std::sync::Arc;
use std::time::Duration;

use super::FeedState;
use crate::telemetry::audit::loggable;

const INTERVAL: Duration = Duration::from_millis(500);

pub async fn log_freshness_forever(feed: Arc<FeedState>) {
    let mut was_refusing = false;
    loop {
        tokio::time::sleep(INTERVAL).await;
        // Every gate refuses tokens until it has caught up once, and that needs no warning.
        if feed.last_heartbeat().is_none() {
            continue;
        }
        let problem = feed.problem();
        match &problem {
            Some(cause) if !was_refusing => {
                tracing::warn!(cause = &*loggable(cause), "every token is being refused");
            }
            None if was_refusing => tracing::info!("tokens are being accepted again"),
            Some(_) | None => {}
        }
        was_refusing = problem.is_some();
    }
}
