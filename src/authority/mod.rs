//! The authority issues, renews, exchanges and revokes tokens, and holds warrants.
//!
//! Every operation is a plain function that takes a [`TxContext`]: one store transaction, with the
//! time and the rules. A handler in `api/` passes an operation to [`Authority::run`]. To read the
//! code, start with `context.rs` and `transaction.rs`, then `lineage/`, which derives and ends
//! every kind of token.
//!
//! Invariants:
//! - The store is the source of truth. An operation commits its changes together with the change
//!   log entries that tell gates, and with the events that tell people.
//! - The authority's own state in memory comes from the change log, just as a gate's does
//!   (`fleet/broadcaster.rs`). That state can lag behind the store, so an operation that must not
//!   miss a revocation also asks the store.
//! - Replicas share nothing but the store. Each replica does all of the work, including
//!   maintenance.
//! - Operations do not import `api/`. They may import each other.

pub mod acl;
mod api;
mod context;
mod crypto;
mod entries;
mod error;
mod fleet;
mod lease;
mod lineage;
mod login;
mod maintenance;
mod session;
mod signal;
mod start;
mod token;
mod transaction;
mod user;
mod warrant;

use std::sync::Arc;

pub use api::handler;
use context::TxContext;
pub use crypto::keyring::Keyring;
pub use error::Error;
pub use start::{initialize, inspect_token, location};
pub use token::root::InitOutput;

use crate::config::authority::{AuthorityRules, AuthorityStartup};
use crate::state::State;
use crate::store::Store;

type Result<T, E = Error> = std::result::Result<T, E>;

/// One running authority, shared by its request handlers and its background tasks.
pub struct Authority {
    startup: AuthorityStartup,
    /// The rules from startup. They apply if a reload removes the `authority` section, because that
    /// change takes effect only at a restart.
    startup_rules: Arc<AuthorityRules>,
    store: Store,
    /// The state that a gate in the same process also reads.
    state: Arc<State>,
    keyring: Keyring,
    broadcaster: fleet::broadcaster::FeedBroadcaster,
    reports: fleet::reports::ReportBatcher,
    passwords: login::Passwords,
    providers: login::Providers,
    /// Held while this process does a step of a large ending.
    ending_turn: tokio::sync::Mutex<()>,
}

impl Authority {
    /// The rules of the current config.
    fn rules(&self) -> Arc<AuthorityRules> {
        let snapshot = self.state.snapshot.load();
        snapshot.rules.authority.as_ref().unwrap_or(&self.startup_rules).clone()
    }
}
