//! Waits for conditions. A test never sleeps for a result, and fails if a wait takes too long.

use std::time::{Duration, Instant};

/// Only a failing test waits this long, so the timeout can be generous to a busy machine.
const TIMEOUT: Duration = Duration::from_secs(20);
const POLL_INTERVAL: Duration = Duration::from_millis(15);

/// Calls `poll` until it returns a value. `what` names that value in the message of a failure.
pub async fn wait_for<T>(what: &str, mut poll: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = poll().await {
            return found;
        }
        assert!(started.elapsed() < TIMEOUT, "gave up waiting for {what}");
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

pub async fn wait_until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    wait_for(what, async || holds().await.then_some(())).await;
}

/// Waits until `count` has stopped changing, and returns its value.
pub async fn wait_until_steady(what: &str, count: impl Fn() -> usize) -> usize {
    const POLLS_WITHOUT_CHANGE: u32 = 20;
    let mut value = 0;
    let mut unchanged = 0;
    wait_for(what, async || {
        let before = std::mem::replace(&mut value, count());
        unchanged = if value == before { unchanged + 1 } else { 0 };
        (unchanged == POLLS_WITHOUT_CHANGE).then_some(value)
    })
    .await
}

pub async fn with_timeout<T>(what: &str, future: impl Future<Output = T>) -> T {
    let result = tokio::time::timeout(TIMEOUT, future).await;
    result.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}
