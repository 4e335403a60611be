//! Listens on the primary for the notifications that replicas send when they add to the change log.
//!
//! A notification is only a hint. Readers poll as well, so losing one costs only time.

use std::time::Duration;

use super::hosts::closed;
use super::monitor::Monitor;
use crate::store::StoreError;

/// The pause before the listener connects again.
const RETRY: Duration = Duration::from_millis(500);

pub async fn run(monitor: &Monitor, wake: impl Fn()) {
    loop {
        let cause = listen_until_disconnected(monitor, &wake).await;
        tracing::debug!(%cause, next_in_ms = RETRY.as_millis() as u64, "database listener ended");
        tokio::time::sleep(RETRY).await;
    }
}

/// Listens on one connection, and returns what ended it.
async fn listen_until_disconnected(monitor: &Monitor, wake: impl Fn()) -> StoreError {
    let (mut session, route) = match monitor.connect("listen", "LISTEN bailiff").await {
        Ok(connected) => connected,
        Err(cause) => return cause,
    };
    tracing::debug!("database listener started");
    let pass_on = async {
        loop {
            // The first call stands for the notifications that were missed.
            wake();
            session.messages.notified().await;
        }
    };
    tokio::select! {
        cause = pass_on => cause,
        cause = &mut session.ended => cause.unwrap_or_else(|_| closed()),
        () = monitor.until_moved(route) => StoreError::Moved,
    }
}
