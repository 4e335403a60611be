//! The authority: issues, renews, exchanges and revokes tokens, and holds warrants.
//!
//! Every operation is a plain function of a [`TxContext`], which is one store transaction with the
//! time and the rules. Whatever it changes is committed together with the entries of the change
//! log that tell gates, and the events that tell people.

pub mod acl;
mod api;
mod context;
mod crypto;
mod entries;
mod error;
mod fleet;
mod lease;
mod login;
mod maintenance;
mod session;
mod signal;
mod start;
mod token;
mod transaction;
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

pub struct Authority {
    startup: AuthorityStartup,
    /// Stand in if a reload takes the `authority` section away, which needs a restart.
    startup_rules: Arc<AuthorityRules>,
    store: Store,
    /// The same state that a gate in this process decides by.
    state: Arc<State>,
    keyring: Keyring,
    broadcaster: fleet::broadcaster::FeedBroadcaster,
    reports: fleet::reports::ReportBatcher,
    passwords: login::Passwords,
    providers: login::Providers,
}

impl Authority {
    fn rules(&self) -> Arc<AuthorityRules> {
        self.state
            .snapshot
            .load()
            .rules
            .authority
            .clone()
            .unwrap_or_else(|| self.startup_rules.clone())
    }
}
