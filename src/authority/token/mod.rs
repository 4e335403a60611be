//! Opaque tokens: service tokens, which are leases, and batch tokens, which are stored nowhere.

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
use super::lease::lifetime::Seconds;
use super::lease::{self, Lease};
use super::{Error, Result, TxContext};
use crate::jwt::is_opaque;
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

/// All of a batch token, sealed into the token itself.
#[derive(Serialize, Deserialize)]
struct Batch(String, Option<String>, Option<String>, Option<String>, i64, i64, Value);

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

    fn seal(&self, ctx: &TxContext<'_, '_>) -> Result<String> {
        let LeaseRow { path, parent, subject, origin, issued_at, expires_at, .. } =
            self.row.clone();
        let mut data = serde_json::to_value(&self.data).map_err(Error::broken)?;
        if let Value::Object(data) = &mut data {
            data.retain(|_, value| {
                !(value.is_null() || *value == 0 || *value == false || *value == json!([]))
            });
        }
        let expires = expires_at.unwrap_or(issued_at);
        let plain = serde_json::to_vec(&Batch(
            path,
            parent,
            subject,
            origin,
            issued_at.micros(),
            expires.micros(),
            data,
        ));
        let token =
            format!("b.{}", hex::encode(ctx.keyring.seal("batch", plain.map_err(Error::broken)?)?));
        if is_opaque(token.as_bytes()) {
            Ok(token)
        } else {
            Err(Error::invalid("the batch token would be larger than the limit of 32 KiB"))
        }
    }
}

pub fn find(ctx: &mut TxContext<'_, '_>, token: &str) -> Result<Found> {
    if token.starts_with("b.") {
        return open_batch(ctx, token);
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
pub fn left_of_login(ctx: &TxContext<'_, '_>, logged_in_at: Option<i64>) -> Option<Seconds> {
    let end = Time::from_micros(logged_in_at?).plus(ctx.rules.login_lifetime?);
    Some(u64::try_from(end.seconds() - ctx.now.seconds()).unwrap_or(0))
}

pub fn in_seconds(ctx: &TxContext<'_, '_>, seconds: Seconds) -> Time {
    ctx.now.plus(Duration::from_secs(seconds))
}

pub fn age(ctx: &TxContext<'_, '_>, lease: &LeaseRow) -> Seconds {
    u64::try_from(ctx.now.seconds() - lease.issued_at.seconds()).unwrap_or(0)
}

fn open_batch(ctx: &mut TxContext<'_, '_>, token: &str) -> Result<Found> {
    // One spelling only, or a revoked token would have a second name.
    let sealed = hex::decode(&token[2..]).ok().filter(|sealed| hex::encode(sealed) == token[2..]);
    let plain = sealed.and_then(|sealed| ctx.keyring.open("batch", sealed));
    let Some(Batch(path, parent, subject, origin, issued, expires, data)) =
        plain.and_then(|plain| serde_json::from_slice(&plain).ok())
    else {
        return Ok(Found::Unknown);
    };
    if expires <= ctx.now.micros() {
        return Ok(Found::Expired);
    }
    if let Some(parent) = &parent
        // A custom id can be used again, by a later token that is not this one's parent.
        && ctx.tx.lease(LeaseFilter::One(parent))?.is_none_or(|row| row.issued_at.micros() > issued)
    {
        return Ok(Found::Revoked);
    }
    let (issued_at, expires_at) = (Time::from_micros(issued), Some(Time::from_micros(expires)));
    let row = lease::new_row(ctx, LeaseKind::Token, path, ctx.keyring.handle(token));
    let row = LeaseRow { parent, subject, origin, issued_at, expires_at, ..row };
    Ok(Found::Live(
        Token { row, data: serde_json::from_value(data).map_err(Error::broken)? }.into(),
    ))
}
