//! Signs the access tokens and the refresh tokens of a session.
//!
//! Invariants:
//! - No token outlasts the session's lease as it stands at the time of signing.
//! - No token has a scope that the session's profile does not allow.
//! - Signing changes the session's row, so the caller must store the session in the same
//!   transaction.

use std::time::Duration;

use serde_json::{Value, json};

use super::claims::{self, narrow_scopes, profile_scope};
use super::{Session, SignedJwt, SignedPair, profile_of};
use crate::authority::crypto::signing_keys::SigningKeys;
use crate::authority::lease::claims::jwt_claims;
use crate::authority::{Authority, Result, TxContext};
use crate::config::authority::Profile;
use crate::jwt::Purpose;
use crate::policy::denial::Denial;
use crate::policy::time::Time;

/// The parts of an access token that can differ within one session.
pub(super) struct AccessGrant {
    pub scopes: Vec<String>,
    pub ttl: Duration,
    pub area: Option<String>,
    pub audience: Vec<String>,
    /// The `act` claim of a token for a service that acts for the user.
    pub act: Option<Value>,
}

impl AccessGrant {
    /// Returns a grant for the session's own area and audience.
    pub fn new(scopes: Vec<String>, ttl: Duration, session: &Session) -> Self {
        Self {
            scopes,
            ttl,
            area: session.data.area.clone(),
            audience: session.data.audience.clone(),
            act: None,
        }
    }
}

/// Puts the session in the entry area, extends its lease by the profile's `refresh_ttl`, and signs
/// a new pair of tokens. `requested_scopes` narrows only the access token.
pub(super) fn sign_pair(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    session: &mut Session,
    requested_scopes: Option<&[String]>,
) -> Result<SignedPair> {
    let profile = profile_of(ctx, session)?;
    let expires = next_expiry(ctx, session, profile)?;
    session.row.expires_at = Some(Time::from_seconds(expires));
    let entry_area = ctx.rules.areas.entry();
    session.data.area = entry_area.map(|(name, _)| name.into());

    let keys = SigningKeys::load(ctx)?;
    let scopes = claims::scopes_in(ctx, session.data.area.as_deref(), session);
    let scope = profile_scope(profile, &scopes);
    let ttl = entry_area.and_then(|(_, area)| area.ttl).unwrap_or(profile.access_ttl);
    let grant = AccessGrant::new(narrow_scopes(scopes, requested_scopes)?, ttl, session);
    let access = sign_access(ctx, authority, &keys, session, grant)?;

    // The refresh token has an audience of its own, so that no other verifier takes it for an
    // access token. The issuer's name would not do, because it is the default audience of access
    // tokens.
    let audience = [format!("{}/oauth/token", authority.startup.issuer.trim_end_matches('/'))];
    let parts = [session.common_claims(), json!({"gen": session.data.generation, "scope": scope})];
    let claims = jwt_claims(ctx, authority, &session.row, &audience, expires, parts)?;
    let refresh = SignedJwt { jwt: keys.sign(Purpose::Refresh, &claims)?, expires, scope };
    Ok(SignedPair { access, refresh })
}

/// Signs an access token, and raises the lease's `signed_until` to cover it.
pub(super) fn sign_access(
    ctx: &TxContext<'_, '_>,
    authority: &Authority,
    keys: &SigningKeys,
    session: &mut Session,
    grant: AccessGrant,
) -> Result<SignedJwt> {
    let scope = profile_scope(profile_of(ctx, session)?, &grant.scopes);
    let expires = ctx.now.plus(grant.ttl).min(session.row.expires_at.unwrap_or(ctx.now)).seconds();
    session.row.signed_until = session.row.signed_until.max(Some(Time::from_seconds(expires)));
    let stay = grant.area.as_ref().map(|_| session.data.stay);
    let granted = json!({"scope": scope, "area": grant.area, "stay": stay, "act": grant.act});
    let parts = [session.common_claims(), granted];
    let claims = jwt_claims(ctx, authority, &session.row, &grant.audience, expires, parts)?;
    Ok(SignedJwt { jwt: keys.sign(Purpose::Access, &claims)?, expires, scope })
}
/// Returns when the session ends if it is not refreshed again, in Unix seconds.
fn next_expiry(ctx: &TxContext<'_, '_>, session: &Session, profile: &Profile) -> Result<i64> {
    let mut expires = ctx.now.plus(profile.refresh_ttl).min(session.data.deadline);
    // `login.token_lifetime` may have been set or shortened since the session was opened.
    if let Some(lifetime) = ctx.rules.login_lifetime {
        expires = expires.min(session.row.issued_at.plus(lifetime));
    }
    if expires.seconds() <= ctx.now.seconds() {
        return Err(Denial::TokenExpired("the session has reached its maximum lifetime").into());
    }
    Ok(expires.seconds())
}
