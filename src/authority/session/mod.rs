//! Login sessions. A session is a lease, under which the authority signs short-lived access tokens
//! and a rotating refresh token.
//!
//! `open.rs` starts a session, and `refresh.rs` rotates its refresh token. `exchange.rs` and
//! `delegation.rs` derive more access tokens. All of them sign through `sign.rs`.
//!
//! Invariants:
//! - Every JWT of a session has the lease's id as its `sid`. So one entry on the revocation list
//!   ends all of its access tokens.
//! - The lease expires no later than the current refresh token, or than the session's `deadline`.
//! - Only the refresh token of the current `generation` is unspent.
//! - If areas are exclusive, only the access tokens of the current `stay` are unrevoked.

pub mod claims;
pub mod delegation;
pub mod exchange;
mod open;
pub mod refresh;
mod sign;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

pub use self::claims::{RESERVED_CLAIMS, check_claims};
pub use self::open::{SessionRequest, open};
pub use self::refresh::is_refresh;
use super::lease::{self, Lease};
use super::lineage::{DerivedFrom, Progress, Search};
use super::{Result, TxContext};
use crate::config::authority::Profile;
use crate::jwt::Verified;
use crate::policy::denial::Denial;
use crate::policy::revocation::{RevocationId, RevocationSource};
use crate::policy::time::{Time, as_micros};
use crate::store::LeaseKind;

/// A refresh token's `jti` begins with its session's handle and this character. So revoking the
/// token by its id ends the session, even after the token has been spent for a new pair.
const REFRESH_ID_SEPARATOR: char = '-';

pub type Session = Lease<SessionData>;

/// What the store keeps with a session's lease.
#[derive(Serialize, Deserialize)]
pub struct SessionData {
    pub subject: String,
    pub tenant: String,
    pub profile: String,
    pub audience: Vec<String>,
    pub scopes: Vec<String>,
    /// Extra claims, which go into every JWT of the session.
    pub claims: Map<String, Value>,
    /// The JSON of those `claims` that hold a number which `Value` would round or respell.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub exact_claims: BTreeMap<String, Box<RawValue>>,
    pub bound_cidrs: Vec<String>,
    #[serde(default, skip_serializing_if = "DerivedFrom::is_empty")]
    pub derived_from: DerivedFrom,
    /// The outside issuer's token, if the session was opened by exchanging one. Release 0.1.0 has
    /// only this record, and its replicas need it during a rolling upgrade.
    pub exchanged_for: Option<OutsideToken>,
    /// The session ends at this time, however often it is refreshed.
    #[serde(with = "as_micros")]
    pub deadline: Time,
    /// The number of refreshes so far. A refresh token has its generation in the `gen` claim.
    pub generation: u64,
    #[serde(with = "as_micros")]
    pub refreshed_at: Time,
    /// The current pair of tokens, encrypted. During the profile's `reuse_grace`, the previous
    /// refresh token gets this pair again.
    successor: Option<String>,
    /// The area that the session entered last.
    pub area: Option<String>,
    /// A stay is the time from entering an area until leaving it. This counts the stays that have
    /// ended, if areas are exclusive. An access token has its stay in the `stay` claim.
    stay: u64,
}

/// The names by which an issuer's later signals may refer to one of its tokens.
#[derive(Clone, Serialize, Deserialize)]
pub struct OutsideToken {
    /// The literal `sub`, `sid` and `jti` claims, whichever claims the issuer's rules read.
    pub sub: Option<String>,
    pub sid: Option<String>,
    pub jti: Option<String>,
    /// The session and the token id, read from the claims that the issuer's rules name.
    pub session: Option<String>,
    pub token_id: Option<String>,
    /// In Unix seconds, or 0 if the token does not say.
    pub issued_at: i64,
}

/// A signed JWT, with what an OAuth response says about it.
#[derive(Serialize, Deserialize)]
pub struct SignedJwt {
    pub jwt: String,
    /// In Unix seconds.
    pub expires: i64,
    pub scope: String,
}

/// The tokens that opening or refreshing a session returns.
#[derive(Serialize, Deserialize)]
pub struct SignedPair {
    pub access: SignedJwt,
    pub refresh: SignedJwt,
}

impl Session {
    fn event_details(&self) -> Value {
        json!({
            "lease": self.row.id(),
            "subject": self.data.subject,
            "tenant": self.data.tenant,
            "profile": self.data.profile,
            "area": self.data.area,
        })
    }
}

/// Returns the session that a JWT belongs to, if it is the authority's and has not ended.
pub fn session_of(ctx: &mut TxContext<'_, '_>, token: &Verified) -> Result<Option<Session>> {
    let identity = token.identity();
    // Only the authority's own JWTs have revocation groups. An outside issuer could put the id of
    // any session in its `sid`.
    if identity.revocation.groups.is_empty() {
        return Ok(None);
    }
    let Some(id) = identity.claims.text("sid") else { return Ok(None) };
    match lease::find_by_id(ctx, id)? {
        Some(row) if row.kind == LeaseKind::Session => Session::read(row).map(Some),
        _ => Ok(None),
    }
}

/// Returns the handle of the session whose refresh token has this `jti`, if it is such an id.
pub fn handle_in_refresh_id(token_id: &str) -> Option<&str> {
    token_id.split_once(REFRESH_ID_SEPARATOR).map(|(handle, _)| handle)
}

/// Ends all of a subject's sessions in a tenant.
pub fn log_out_everywhere(
    ctx: &mut TxContext<'_, '_>,
    tenant: &str,
    subject: &str,
) -> Result<Progress> {
    let details = json!({"subject": subject, "tenant": tenant, "why": "logout from all devices"});
    let search =
        Search::Sessions { subject: subject.into(), path: path_of(tenant), until: Time::MAX };
    lease::revoke_all(ctx, search, details)
}

/// Like [`session_of`], but refuses the token as revoked if it has no session.
fn live_session_of(ctx: &mut TxContext<'_, '_>, token: &Verified) -> Result<Session> {
    session_of(ctx, token)?.ok_or(Denial::Revoked(RevocationSource::AtAuthority).into())
}

fn profile_of<'a>(ctx: &TxContext<'a, '_>, session: &Session) -> Result<&'a Profile> {
    ctx.rules
        .profiles
        .get(&session.data.profile)
        .ok_or(Denial::invalid("the session's profile no longer exists").into())
}

/// If areas are exclusive, revokes the access tokens of the current stay and starts the next stay.
/// The caller saves the session.
fn leave_area(ctx: &mut TxContext<'_, '_>, session: &mut Session) -> Result<()> {
    if ctx.rules.areas.exclusive {
        let stay = RevocationId::of_stay(&session.row.id(), &session.data.stay.to_string());
        lease::add_revocations(ctx, vec![(stay, session.row.signed_until.unwrap_or(ctx.now))])?;
        session.data.stay += 1;
    }
    Ok(())
}

/// Returns the path that a tenant's sessions are leases under.
fn path_of(tenant: &str) -> String {
    format!("auth/tokens/{tenant}")
}
