//! Opaque tokens, as in Vault's token store. A service token is a lease. A batch token is stored
//! nowhere, and carries its own data (`batch.rs`).
//!
//! Tokens come from another token (`create.rs`), from a login (`login/`) or from key shares
//! (`root.rs`). All three end in [`create::mint`].
//!
//! Invariants:
//! - A service token is stored under a keyed hash of its secret, called its handle. Its accessor is
//!   stored encrypted.
//! - A token has an accessor exactly if it is a service token.
//! - Finding a token does not check it. Revocation lists, warrants and network bindings are applied
//!   by `check.rs`, to the claims from [`Token::claims`].

pub mod batch;
pub mod caller;
pub mod check;
pub mod create;
mod grants;
pub mod long_lived;
pub mod renew;
mod role;
pub mod root;
pub mod verify;

use std::collections::BTreeMap;
use std::time::Duration;

pub use caller::Caller;
pub use create::{CreateRequest, Minted};
pub use grants::glob;
pub use role::{Role, TokenType};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::acl::policies::{DEFAULT, GATE, ROOT};
use super::lease::lifetime::Seconds;
use super::lease::{self, Lease};
use super::lineage::{DerivedFrom, Tie};
use super::{Result, TxContext};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};
use crate::telemetry::audit::loggable;

/// The `exp` in a service token's claims is this far ahead. A renewal moves the real expiry, so
/// this `exp` only says when a gate must ask about the token again.
const SERVICE_CLAIMS_TTL: Duration = Duration::from_secs(32 * 86_400);
const DEFAULT_DISPLAY_NAME: &str = "token";
/// How many keys of a token's metadata go into an event.
const MAX_LOGGED_META: usize = 32;

/// A service token or a batch token. The row of a batch token exists only in memory.
pub type Token = Lease<TokenData>;

/// What the store keeps with a token's lease, and what a batch token has sealed inside it.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TokenData {
    /// This is stored only in encrypted form, as the row's `sealed_accessor`.
    #[serde(skip)]
    pub accessor: Option<String>,
    pub policies: Vec<String>,
    pub meta: Option<BTreeMap<String, String>>,
    pub display_name: String,
    /// Gates and warrants rely on the tenant, so only a login or a caller with sudo can set it.
    pub tenant: Option<String>,
    pub made_by: TokenSource,
    /// The time of the login that the token descends from, in Unix microseconds.
    pub logged_in_at: Option<i64>,
    pub creation_ttl: Seconds,
    /// The TTL that was granted at creation or at the last renewal.
    pub last_ttl: Seconds,
    /// In Unix microseconds.
    pub last_renewal: Option<i64>,
    pub explicit_max_ttl: Seconds,
    pub period: Seconds,
    pub renewable: bool,
    /// The number of uses that are left, or 0 for no limit.
    pub num_uses: u64,
    pub bound_cidrs: Vec<String>,
    pub recovery: bool,
    #[serde(skip_serializing_if = "DerivedFrom::is_empty")]
    pub derived_from: DerivedFrom,
    /// The secret id that the token logged in with, as `lineage/` knows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub login_source: Option<RevocationId>,
}

/// What made a token. A renewal reads its settings from there again.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TokenSource {
    #[default]
    Token,
    Role(String),
    /// A login at `mount`. `entry` names the role or the user in the store.
    Login {
        mount: String,
        entry: String,
    },
}

/// The result of looking a token up by its secret.
pub enum TokenLookup {
    Live(Box<Token>),
    /// A batch token that has expired.
    Expired,
    /// A batch token whose parent has ended.
    Revoked,
    /// A token that was never issued, or a service token that has ended.
    Unknown,
}

impl Token {
    pub fn is_batch(&self) -> bool {
        self.row.sealed_accessor.is_none()
    }

    pub fn is_root(&self) -> bool {
        self.data.policies == [ROOT]
    }

    /// Whether this is a root token that never expires.
    pub fn is_non_expiring_root(&self) -> bool {
        self.is_root() && self.row.expires_at.is_none()
    }

    pub fn has_policy(&self, name: &str) -> bool {
        self.data.policies.iter().any(|policy| policy == name)
    }

    /// Whether this token can do only what a gate needs. Warrants skip such a token. A batch token
    /// never counts, because only the revocation list can end it.
    pub fn is_gate_token(&self) -> bool {
        self.has_only_gate_policies() && !self.is_batch()
    }

    /// Whether this token has the `gate` policy or is a recovery token. Warrants may skip such a
    /// token, so it must never pass a gate.
    pub fn is_system_token(&self) -> bool {
        self.has_policy(GATE) || self.data.recovery
    }

    /// Whether warrants and revocation lists skip this token. After a warrant on everything, gates
    /// must still get their feed, and an operator must still be able to lift the warrant.
    pub fn is_spared(&self) -> bool {
        self.is_non_expiring_root() || self.data.recovery || self.is_gate_token()
    }

    /// Returns the user who logged in, or else the token's display name.
    pub fn subject(&self) -> &str {
        self.row.subject.as_deref().unwrap_or(&self.data.display_name)
    }

    /// Whether the subject tells this token's holder from others. `root` and the default display
    /// name do not, so they are not passed on to descendants.
    pub fn has_own_name(&self) -> bool {
        self.row.subject.is_some() || ![ROOT, DEFAULT_DISPLAY_NAME].contains(&self.subject())
    }

    /// How the token is tied to its creator if it is an orphan. Ending a gate's token would
    /// disconnect that gate in the middle of an incident, so an operator must ask for that.
    pub fn tie_as_orphan(&self) -> Tie {
        if self.has_only_gate_policies() { Tie::Login } else { Tie::Orphan }
    }

    fn has_only_gate_policies(&self) -> bool {
        self.has_policy(GATE)
            && self.data.policies.iter().all(|policy| policy == GATE || policy == DEFAULT)
    }

    /// Returns the metadata as events show it. The token's creator chooses it, so it is shortened
    /// and loses anything that looks like a token.
    pub fn logged_meta(&self) -> Value {
        let Some(meta) = &self.data.meta else { return Value::Null };
        let entries = meta.iter().take(MAX_LOGGED_META);
        entries.map(|(key, value)| (loggable(key), loggable(value))).collect()
    }

    /// Returns the token as the claims of a JWT, which is how gates and warrants see it.
    pub fn claims(&self, issuer: &str, now: Time) -> Value {
        let expires = match self.row.expires_at {
            Some(expires) if self.is_batch() => expires,
            _ => now.plus(SERVICE_CLAIMS_TTL),
        };
        let is_bound = !self.data.bound_cidrs.is_empty() && !self.is_non_expiring_root();
        let mut claims = json!({
            "iss": issuer,
            "sub": self.subject(),
            "tenant": self.data.tenant,
            "scope": self.data.policies,
            "jti": self.row.handle,
            "iat": self.row.issued_at.seconds(),
            "iat_us": self.row.issued_at.micros(),
            "exp": expires.micros() as f64 / 1e6,
            "bound_cidrs": is_bound.then_some(&self.data.bound_cidrs),
            "path": self.row.path,
            "login_mount": self.row.origin,
            "meta": self.data.meta,
        });
        if !self.data.derived_from.is_empty() {
            claims["derived_from"] = self.data.derived_from.claim();
        }
        if let Some(source) = self.data.login_source {
            claims["login_source"] = json!(source);
        }
        claims
    }
}

/// Looks a token up by the secret that its holder presents.
pub fn find(ctx: &mut TxContext<'_, '_>, secret: &str) -> Result<TokenLookup> {
    if secret.starts_with(batch::PREFIX) {
        return batch::open(ctx, secret);
    }
    // A token with a custom id has no dot, and no check characters.
    if secret.contains('.') && !ctx.keyring.may_have_issued(secret) {
        return Ok(TokenLookup::Unknown);
    }
    match load(ctx, LeaseFilter::Handle(&ctx.keyring.handle(secret)))? {
        Some(token) => Ok(TokenLookup::Live(Box::new(token))),
        None => Ok(TokenLookup::Unknown),
    }
}

/// Like [`find`], for callers that do not need to know why a token is not live.
pub fn find_live(ctx: &mut TxContext<'_, '_>, secret: &str) -> Result<Option<Token>> {
    match find(ctx, secret)? {
        TokenLookup::Live(token) => Ok(Some(*token)),
        TokenLookup::Expired | TokenLookup::Revoked | TokenLookup::Unknown => Ok(None),
    }
}

pub fn find_by_accessor(ctx: &mut TxContext<'_, '_>, accessor: &str) -> Result<Option<Token>> {
    load(ctx, LeaseFilter::Accessor(&ctx.keyring.seal_accessor(accessor)?))
}

/// Reads the service token that `filter` selects. A lease of another kind counts as not found.
pub fn load(ctx: &mut TxContext<'_, '_>, filter: LeaseFilter<'_>) -> Result<Option<Token>> {
    match lease::find(ctx, filter)? {
        Some(row) if row.kind == LeaseKind::Token => from_row(ctx, row).map(Some),
        _ => Ok(None),
    }
}

/// Parses a token's row, and decrypts its accessor.
pub fn from_row(ctx: &TxContext<'_, '_>, row: LeaseRow) -> Result<Token> {
    let mut token = Token::read(row)?;
    if let Some(sealed) = &token.row.sealed_accessor {
        token.data.accessor = Some(ctx.keyring.open_accessor(sealed)?);
    }
    Ok(token)
}

/// Returns the time that `login.token_lifetime` leaves to a login from `logged_in_at`. Returns
/// `None` if there was no login, or if that setting is not set.
pub fn login_seconds_left(ctx: &TxContext<'_, '_>, logged_in_at: Option<i64>) -> Option<Seconds> {
    let end = Time::from_micros(logged_in_at?).plus(ctx.rules.login_lifetime?);
    Some(u64::try_from(end.seconds() - ctx.now.seconds()).unwrap_or(0))
}
