//! The harness. A test makes a [`Fixture`], starts a [`Gate`] on it, and sends it [`RequestBuilder`]s.

mod assertions;
mod authority;
mod cli;
mod client;
mod fixture;
mod gate;
mod jwt;
mod mock;
mod process;
mod provider;
mod raw;
mod relay;
mod sessions;
mod tls;
mod upstream;

use std::time::{Duration, Instant};

pub use assertions::{assert_contains, assert_not_contains, assert_relays};
pub use authority::{AUTHORITY, Authority, TokenPair, claims_of, header_of, text};
pub use cli::{Decision, file_mode, row, spawn};
pub use client::{
    Body, Reply, RequestBuilder, assert_body_aborted, body_channel, full, next_frame,
};
pub use fixture::Fixture;
pub use gate::{Gate, json_lines};
pub use jwt::{ISSUER, Key, SECRET, base64url, claims, jwks, now, token, token_for};
pub use mock::{MockServer, Transport};
pub use process::{Output, Process, bailiff, run};
pub use provider::MockProvider;
pub use raw::{RawConnection, send_garbage_with};
pub use relay::Relay;
pub use serde_json::{Value, json};
pub use sessions::{
    BAD_REQUEST, SESSION_ENDED, api_warrants, assert_ended, exchanged, lift_warrant, lookup_self,
    put_warrant, race, refreshed, session, ttl_seconds, wait_for_second,
};
pub use tls::Certificate;
pub use upstream::MockUpstream;

pub const OK: &str = "200";
pub const INVALID: &str = "401 token_invalid";
pub const EXPIRED: &str = "401 token_expired";
pub const REVOKED: &str = "403 token_revoked";
pub const DENIED: &str = "403 request_denied";
/// How the routes under `/v1/` refuse a caller.
pub const VAULT_DENIED: &str = "403 permission denied";

/// Only a failing test waits this long, so it can be generous to a busy machine.
pub const TIMEOUT: Duration = Duration::from_secs(20);

pub async fn wait_for<T>(what: &str, mut look: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look().await {
            return found;
        }
        assert!(started.elapsed() < TIMEOUT, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(15)).await;
    }
}

pub async fn wait_until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    wait_for(what, async || holds().await.then_some(())).await;
}

pub async fn with_timeout<T>(what: &str, future: impl Future<Output = T>) -> T {
    let result = tokio::time::timeout(TIMEOUT, future).await;
    result.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

/// A warrant file with these warrants, each a YAML flow mapping.
pub fn warrants(list: &[&str]) -> String {
    match list {
        [] => "warrants: []\n".into(),
        _ => format!("warrants:\n  - {}\n", list.join("\n  - ")),
    }
}
