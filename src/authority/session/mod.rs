//! Login sessions. Each is a lease, and its JWTs carry the lease's id as `sid`, so that one entry
//! on the revocation list ends them all.

pub mod claims;
pub mod exchange;
pub mod refresh;

use claims::{Grant, narrowed, profile_scope};
pub use claims::{RESERVED_CLAIMS, check_claims};
pub use exchange::Actor;
pub use refresh::is_refresh;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::crypto::keyring::random_text;
use super::crypto::signing_keys::SigningKeys;
use super::error::require;
use super::lease::{self, Lease};
use super::{Authority, Error, Result, TxContext};
use crate::config::authority::{Profile, tenant};
use crate::jwt::{Purpose, Verified};
use crate::policy::claim::Claims;
use crate::policy::denial::Denial;
use crate::policy::revocation::RevocationSource;
use crate::policy::time::{Time, as_micros};
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};

/// Within a gate's limit, with room for what an exchange adds.
const MAX_TOKEN_BYTES: usize = 24 * 1024;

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

/// What a login asks for.
#[derive(Clone, Default)]
pub struct Opening {
    pub subject: String,
    pub tenant: Option<String>,
    pub profile: Option<String>,
    pub audience: Vec<String>,
    pub scopes: Vec<String>,
    pub claims: Map<String, Value>,
    pub bound_cidrs: Vec<String>,
    /// The outside issuer and its token, for an exchange.
    pub outside: Option<(String, OutsideToken)>,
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

pub fn open(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    mut opening: Opening,
) -> Result<Pair> {
    require((1..=255).contains(&opening.subject.len()), "`sub` has 1 to 255 bytes")?;
    let named = opening.tenant.as_ref().or(ctx.rules.default_tenant.as_ref());
    let tenant =
        tenant(named.ok_or_else(|| {
            Error::invalid("`tenant` is missing, and there is no `default_tenant`")
        })?)
        .map_err(Error::invalid)?;
    let name = opening.profile.unwrap_or("web".into());
    let profile =
        ctx.rules.profiles.get(&name).ok_or_else(|| Error::invalid("there is no such profile"))?;
    let longest = profile.max_ttl.min(ctx.rules.login_lifetime.unwrap_or(profile.max_ttl));
    // A login service may say that the user authenticated earlier, but not later.
    let said = opening
        .claims
        .get("auth_time")
        .map(|said| said.as_f64().ok_or_else(|| Error::invalid("`auth_time` is a number")));
    let auth_time =
        said.transpose()?.map_or(i64::MAX, |seconds| seconds as i64).min(ctx.now.seconds());
    opening.claims.insert("auth_time".into(), auth_time.into());
    let (origin, exchanged_for) = opening.outside.unzip();
    let row = lease::new_row(ctx, LeaseKind::Session, path_of(&tenant), random_text(24)?);
    let mut session = Session {
        row: LeaseRow { subject: Some(opening.subject.clone()), origin, ..row },
        data: SessionData {
            subject: opening.subject,
            tenant,
            profile: name,
            audience: if opening.audience.is_empty() {
                authority.startup.audiences.clone()
            } else {
                opening.audience
            },
            scopes: opening.scopes,
            claims: opening.claims,
            bound_cidrs: opening.bound_cidrs,
            exchanged_for,
            deadline: Time::from_seconds(ctx.now.plus(longest).seconds()),
            generation: 0,
            refreshed_at: ctx.now,
            successor: None,
            area: None,
            stay: 0,
        },
    };
    if let Some((name, entry)) = ctx.rules.areas.entry() {
        let claims = Claims::parse(session.common_claims().to_string().as_bytes())
            .map_err(|cause| Error::invalid(format!("`claims` {cause}")))?;
        entry
            .admit(&claims, ctx.now)
            .map_err(|barred| Error::invalid(format!("the entry area `{name}`: {barred}")))?;
    }
    let pair = sign_pair(ctx, authority, &mut session, None)?;
    require(
        pair.refresh.jwt.len().max(pair.access.jwt.len()) <= MAX_TOKEN_BYTES,
        "the token would be larger than 24 KiB",
    )?;
    session.insert(ctx)?;
    ctx.event("session_issued", session.details())?;
    Ok(pair)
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

/// Starts a new idle period in the entry area. The caller saves the session.
fn sign_pair(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    session: &mut Session,
    asked: Option<&[String]>,
) -> Result<Pair> {
    let (profile, entry) = (profile_of(ctx, session)?, ctx.rules.areas.entry());
    let by_policy =
        ctx.rules.login_lifetime.map_or(Time::MAX, |lifetime| session.row.issued_at.plus(lifetime));
    let expires =
        ctx.now.plus(profile.refresh_ttl).min(session.data.deadline).min(by_policy).seconds();
    if expires <= ctx.now.seconds() {
        return Err(Denial::TokenExpired("the session has reached its maximum lifetime").into());
    }
    session.row.expires_at = Some(Time::from_seconds(expires));
    session.data.area = entry.map(|(name, _)| name.into());
    let scopes = claims::scopes_in(ctx, session.data.area.as_deref(), session);
    let ttl = entry.and_then(|(_, area)| area.ttl).unwrap_or(profile.access_ttl);
    let keys = SigningKeys::load(ctx)?;
    let scope = profile_scope(profile, &scopes);
    let grant = Grant::new(narrowed(scopes, asked)?, ttl, session);
    let access = claims::sign_access(ctx, authority, &keys, session, grant)?;
    // So that no other verifier takes it for an access token. The issuer's name alone won't do:
    // by default it is the access tokens' audience too.
    let (audience, own) = (
        [format!("{}/oauth/token", authority.startup.issuer.trim_end_matches('/'))],
        json!({"gen": session.data.generation, "scope": scope}),
    );
    let claims = claims::jwt_claims(
        ctx,
        authority,
        &session.row,
        &audience,
        expires,
        [session.common_claims(), own],
    )?;
    let refresh = Signed { jwt: keys.sign(Purpose::Refresh, &claims)?, expires, scope };
    Ok(Pair { access, refresh })
}

impl Session {
    fn details(&self) -> Value {
        let SessionData { subject, tenant, profile, area, .. } = &self.data;
        json!({"lease": self.row.id(), "subject": subject, "tenant": tenant, "profile": profile, "area": area})
    }
}
