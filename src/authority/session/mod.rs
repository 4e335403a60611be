//! Login sessions. Each is a lease, and its JWTs carry the lease's id as `sid`, so that one entry
//! on the revocation list ends them all.

pub mod claims;
pub mod exchange;
mod open;
pub mod refresh;
mod sign;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

pub use self::claims::{RESERVED_CLAIMS, check_claims};
pub use self::exchange::Actor;
pub use self::open::{Opening, open};
pub use self::refresh::is_refresh;
use super::lease::{self, Lease};
use super::{Result, TxContext};
use crate::config::authority::Profile;
use crate::jwt::Verified;
use crate::policy::denial::Denial;
use crate::policy::revocation::{RevocationId, RevocationSource};
use crate::policy::time::{Time, as_micros};
use crate::store::{LeaseFilter, LeaseKind};

pub type Session = Lease<SessionData>;

#[derive(Serialize, Deserialize)]
pub struct SessionData {
    pub subject: String,
    pub tenant: String,
    pub profile: String,
    pub audience: Vec<String>,
    pub scopes: Vec<String>,
    pub claims: Map<String, Value>,
    pub bound_cidrs: Vec<String>,
    pub exchanged_for: Option<OutsideToken>,
    #[serde(with = "as_micros")]
    pub deadline: Time,
    /// Counts refreshes. Only the refresh token of this generation is unspent.
    pub generation: u64,
    #[serde(with = "as_micros")]
    pub refreshed_at: Time,
    /// The current pair, sealed, while its predecessor may still ask for it.
    successor: Option<String>,
    pub area: Option<String>,
    /// Counts exclusive transitions. Only access tokens of this stay are unrevoked.
    stay: u64,
}

/// What its issuer's later signals may name a token by.
#[derive(Clone, Serialize, Deserialize)]
pub struct OutsideToken {
    /// Its `sub`, `sid` and `jti`, whichever claims the issuer's rules read.
    pub sub: Option<String>,
    pub sid: Option<String>,
    pub jti: Option<String>,
    pub session: Option<String>,
    pub token_id: Option<String>,
    /// Unix seconds; 0 if it doesn't say.
    pub issued_at: i64,
}

#[derive(Serialize, Deserialize)]
pub struct Signed {
    pub jwt: String,
    /// Unix seconds.
    pub expires: i64,
    pub scope: String,
}

#[derive(Serialize, Deserialize)]
pub struct Pair {
    pub access: Signed,
    pub refresh: Signed,
}

/// The path that a tenant's sessions are leases under.
pub fn path_of(tenant: &str) -> String {
    format!("auth/tokens/{tenant}")
}

/// The session that one of the authority's JWTs belongs to, if it has not ended.
pub fn session_of(ctx: &mut TxContext<'_, '_>, token: &Verified) -> Result<Option<Session>> {
    let identity = token.identity();
    // An outside issuer could name any session.
    let id = identity.claims.text("sid").filter(|_| !identity.revocation.groups.is_empty());
    let row = lease::find_by_id(ctx, id.unwrap_or_default())?;
    row.filter(|row| row.kind == LeaseKind::Session).map(Session::read).transpose()
}

/// Ends all of a subject's sessions in a tenant. Returns how many there were.
pub fn log_out_everywhere(
    ctx: &mut TxContext<'_, '_>,
    tenant: &str,
    subject: &str,
) -> Result<usize> {
    let details = json!({"subject": subject, "tenant": tenant, "why": "logout from all devices"});
    lease::end(ctx, LeaseFilter::At { subject, path: &path_of(tenant) }, "revocation", details)
}

fn live_session_of(ctx: &mut TxContext<'_, '_>, token: &Verified) -> Result<Session> {
    session_of(ctx, token)?.ok_or(Denial::Revoked(RevocationSource::AtAuthority).into())
}

fn profile_of<'a>(ctx: &TxContext<'a, '_>, session: &Session) -> Result<&'a Profile> {
    ctx.rules
        .profiles
        .get(&session.data.profile)
        .ok_or(Denial::invalid("the session's profile no longer exists").into())
}

/// In exclusive mode, revokes the access tokens of the stay that is ending.
fn leave_area(ctx: &mut TxContext<'_, '_>, session: &mut Session) -> Result<()> {
    if ctx.rules.areas.exclusive {
        let stay = RevocationId::of_stay(&session.row.id(), &session.data.stay.to_string());
        lease::add_revocations(ctx, vec![(stay, session.row.signed_until.unwrap_or(ctx.now))])?;
        session.data.stay += 1;
    }
    Ok(())
}

impl Session {
    fn event_details(&self) -> Value {
        let SessionData { subject, tenant, profile, area, .. } = &self.data;
        json!({"lease": self.row.id(), "subject": subject, "tenant": tenant, "profile": profile, "area": area})
    }
}
