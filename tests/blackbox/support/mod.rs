//! The harness of the black-box tests.
//!
//! A test makes a [`Fixture`], starts a [`Gate`] or an [`Authority`] on it, and sends requests.
//! Most tests then compare the reply's outcome, which is its status and error code, with one of the
//! constants here. Tests share helpers only through this module.

mod assertions;
mod authority;
mod cli;
mod client;
mod derivation;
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
mod wait;

pub use assertions::{assert_contains, assert_not_contains, assert_relays};
pub use authority::{AUTHORITY, Authority, TokenPair, claims_of, header_of, text};
pub use cli::{Decision, file_mode, row, spawn};
pub use client::{
    Body, Reply, RequestBuilder, assert_body_aborted, body_channel, full, next_frame,
};
pub use derivation::{Derivations, client_token};
pub use fixture::Fixture;
pub use gate::{Gate, json_lines};
pub use jwt::{ISSUER, Key, SECRET, base64url, claims, jwks, now, token, token_for};
pub use mock::{MockServer, Transport};
pub use process::{Output, Process, bailiff, run};
pub use provider::MockProvider;
pub use raw::{GOING_AWAY, RawConnection, WEBSOCKET_CLOSE, WEBSOCKET_TEXT, send_garbage_with};
pub use relay::Relay;
pub use serde_json::{Value, json};
pub use sessions::{
    BAD_REQUEST, SESSION_ENDED, api_warrants, assert_ended, exchanged, gates, lift_warrant,
    lookup_self, put_warrant, race, refreshed, session, ttl_seconds, wait_for_second,
};
pub use tls::Certificate;
pub use upstream::MockUpstream;
pub use wait::{wait_for, wait_until, wait_until_steady, with_timeout};

pub const OK: &str = "200";
pub const INVALID: &str = "401 token_invalid";
pub const EXPIRED: &str = "401 token_expired";
pub const REVOKED: &str = "403 token_revoked";
pub const DENIED: &str = "403 request_denied";
pub const UNAVAILABLE: &str = "503 state_unavailable";
/// How the routes under `/v1/` refuse a caller.
pub const VAULT_DENIED: &str = "403 permission denied";

/// Returns the text of a warrant file with these warrants. Each warrant is a YAML flow mapping.
pub fn warrants(list: &[&str]) -> String {
    match list {
        [] => "warrants: []\n".into(),
        _ => format!("warrants:\n  - {}\n", list.join("\n  - ")),
    }
}
