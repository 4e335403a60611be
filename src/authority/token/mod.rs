//! Opaque tokens: service tokens, which are leases, and batch tokens, which are stored nowhere.

mod batch;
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
pub use create::{Creation, Minted};
pub use grants::glob;
pub use role::{Role, TokenType};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::acl::policies::{DEFAULT, GATE, ROOT};
use super::lease::Lease;
use super::lease::lifetime::Seconds;
use super::{Result, TxContext};
use crate::policy::time::Time;
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};

/// A batch token has no accessor, and its row exists only in memory.
pub type Token = Lease<TokenData>;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TokenData {
    /// Stored only as the row's `sealed_accessor`.
    #[serde(skip)]
    pub accessor: Option<String>,
    pub policies: Vec<String>,
    pub meta: Option<BTreeMap<String, String>>,
    pub display_name: String,
    /// Set only by a login or with sudo, since gates and warrants rely on it.
    pub tenant: Option<String>,
    pub made_by: Maker,
    /// When the login that it descends from took place, in microseconds.
    pub logged_in_at: Option<i64>,
    pub creation_ttl: Seconds,
    pub last_ttl: Seconds,
    pub last_renewal: Option<i64>,
    pub explicit_max_ttl: Seconds,
    pub period: Seconds,
    pub renewable: bool,
    /// What is left; 0 for no limit.
    pub num_uses: u64,
    pub bound_cidrs: Vec<String>,
    pub recovery: bool,
}

/// Whose settings a renewal reads.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Maker {
    #[default]
    Token,
    Role(String),
    /// The mount, and the entry of the role or user.
    Login {
        mount: String,
        entry: String,
    },
}

pub enum Found {
    Live(Box<Token>),
    Expired,
    /// A batch token whose parent has ended.
    Revoked,
    Unknown,
}

impl Token {
    pub fn is_batch(&self) -> bool {
        self.row.sealed_accessor.is_none()
    }

    pub fn is_root(&self) -> bool {
        self.data.policies == [ROOT]
    }

    pub fn is_lasting_root(&self) -> bool {
        self.is_root() && self.row.expires_at.is_none()
    }

    pub fn has_policy(&self, name: &str) -> bool {
        self.data.policies.iter().any(|policy| policy == name)
    }

    /// A token that can do more than a gate's is not spared as one. Nor is a batch token, which only
    /// the revocation list can end.
    pub fn is_gate_token(&self) -> bool {
        self.has_policy(GATE)
            && !self.is_batch()
            && self.data.policies.iter().all(|policy| policy == GATE || policy == DEFAULT)
    }

    /// Warrants spare these, so they must never pass a gate.
    pub fn is_system_token(&self) -> bool {
        self.has_policy(GATE) || self.data.recovery
    }

    /// Whether warrants and revocation lists skip this token. After a warrant on everything, gates
    /// must still get their feed, and an operator must still be able to lift the warrant.
    pub fn is_spared(&self) -> bool {
        self.is_lasting_root() || self.data.recovery || self.is_gate_token()
    }

    /// Who logged in, or else the token's own name.
    pub fn subject(&self) -> &str {
        self.row.subject.as_deref().unwrap_or(&self.data.display_name)
    }

    /// The token as the claims of a JWT, which is how gates and warrants see it.
    pub fn claims(&self, issuer: &str, now: Time) -> Value {
        // A service token's real expiry moves; this is when a gate asks about it again.
        let far = now.plus(Duration::from_secs(32 * 86_400));
        let expires = self.row.expires_at.filter(|_| self.is_batch()).unwrap_or(far);
        let bound = Some(&self.data.bound_cidrs)
            .filter(|cidrs| !cidrs.is_empty() && !self.is_lasting_root());
        json!({
            "iss": issuer,
            "sub": self.subject(),
            "tenant": self.data.tenant,
            "scope": self.data.policies,
            "jti": self.row.handle,
            "iat": self.row.issued_at.seconds(),
            "iat_us": self.row.issued_at.micros(),
            "exp": expires.micros() as f64 / 1e6,
            "bound_cidrs": bound,
            "path": self.row.path,
            "login_mount": self.row.origin,
            "meta": self.data.meta,
        })
    }
}

pub fn find(ctx: &mut TxContext<'_, '_>, token: &str) -> Result<Found> {
    if token.starts_with("b.") {
        return batch::open(ctx, token);
    }
    // A token with an id of its creator's choosing has no dot, and no check characters.
    if token.contains('.') && !ctx.keyring.may_have_issued(token) {
        return Ok(Found::Unknown);
    }
    Ok(load(ctx, LeaseFilter::One(&ctx.keyring.handle(token)))?
        .map_or(Found::Unknown, |token| Found::Live(token.into())))
}

pub fn find_live(ctx: &mut TxContext<'_, '_>, token: &str) -> Result<Option<Token>> {
    Ok(if let Found::Live(token) = find(ctx, token)? { Some(*token) } else { None })
}

pub fn load(ctx: &mut TxContext<'_, '_>, which: LeaseFilter<'_>) -> Result<Option<Token>> {
    ctx.tx
        .lease(which)?
        .filter(|row| row.kind == LeaseKind::Token)
        .map(|row| from_row(ctx, row))
        .transpose()
}

pub fn find_by_accessor(ctx: &mut TxContext<'_, '_>, accessor: &str) -> Result<Option<Token>> {
    load(ctx, LeaseFilter::Accessor(&ctx.keyring.seal_accessor(accessor)?))
}

/// As `Token::read`, and with its accessor.
pub fn from_row(ctx: &TxContext<'_, '_>, row: LeaseRow) -> Result<Token> {
    let mut token = Token::read(row)?;
    let sealed = token.row.sealed_accessor.as_deref();
    token.data.accessor = sealed.map(|sealed| ctx.keyring.open_accessor(sealed)).transpose()?;
    Ok(token)
}

/// What `login.token_lifetime` leaves of a login at this time, if it applies.
pub fn login_seconds_left(ctx: &TxContext<'_, '_>, logged_in_at: Option<i64>) -> Option<Seconds> {
    let end = Time::from_micros(logged_in_at?).plus(ctx.rules.login_lifetime?);
    Some(u64::try_from(end.seconds() - ctx.now.seconds()).unwrap_or(0))
}
