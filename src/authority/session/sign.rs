//! Signs a session's tokens.

use std::time::Duration;

use serde_json::{Value, json};

use super::claims::{self, narrow_scopes, profile_scope};
use super::{Pair, Session, Signed, profile_of};
use crate::authority::crypto::signing_keys::SigningKeys;
use crate::authority::lease::claims::jwt_claims;
use crate::authority::{Authority, Result, TxContext};
use crate::jwt::Purpose;
use crate::policy::denial::Denial;
use crate::policy::time::Time;

/// What one access token is for.
pub(super) struct AccessGrant {
    pub scopes: Vec<String>,
    pub ttl: Duration,
    pub area: Option<String>,
    pub audience: Vec<String>,
    /// The `act` claim of a token for a service that acts for the user.
    pub act: Option<Value>,
}

impl AccessGrant {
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

/// Starts a new idle period in the entry area. The caller saves the session.
pub(super) fn sign_pair(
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
    let grant = AccessGrant::new(narrow_scopes(scopes, asked)?, ttl, session);
    let access = sign_access(ctx, authority, &keys, session, grant)?;
    // So that no other verifier takes it for an access token. The issuer's name alone won't do:
    // by default it is the access tokens' audience too.
    let (audience, own) = (
        [format!("{}/oauth/token", authority.startup.issuer.trim_end_matches('/'))],
        json!({"gen": session.data.generation, "scope": scope}),
    );
    let claims = jwt_claims(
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

/// Never outlasts the session, nor has a scope beyond its profile's. The caller saves the session.
pub(super) fn sign_access(
    ctx: &TxContext<'_, '_>,
    authority: &Authority,
    keys: &SigningKeys,
    session: &mut Session,
    grant: AccessGrant,
) -> Result<Signed> {
    let scope = profile_scope(profile_of(ctx, session)?, &grant.scopes);
    let expires = ctx.now.plus(grant.ttl).min(session.row.expires_at.unwrap_or(ctx.now)).seconds();
    session.row.signed_until = session.row.signed_until.max(Some(Time::from_seconds(expires)));
    let stay = grant.area.as_ref().map(|_| session.data.stay);
    let own = json!({"scope": scope, "area": grant.area, "stay": stay, "act": grant.act});
    let claims = jwt_claims(
        ctx,
        authority,
        &session.row,
        &grant.audience,
        expires,
        [session.common_claims(), own],
    )?;
    Ok(Signed { jwt: keys.sign(Purpose::Access, &claims)?, expires, scope })
}
