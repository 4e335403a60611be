//! Signs the access tokens and the refresh tokens of a session.
//!
//! Invariants:
//! - No token outlasts the session's lease as it stands at the time of signing.
//! - No token has a scope that the session's profile does not allow.
//! - Signing changes the session's row, so the caller must store the session in the same
//!   transaction.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::claims::{self, ScopeClaims, narrow_scopes};
use super::{REFRESH_ID_SEPARATOR, Session, SignedJwt, SignedPair, profile_of};
use crate::authority::crypto::signing_keys::SigningKeys;
use crate::authority::lease::claims::jwt_claims;
use crate::authority::token::check;
use crate::authority::{Authority, Result, TxContext};
use crate::config::authority::Profile;
use crate::jwt::Purpose;
use crate::policy::denial::Denial;
use crate::policy::identity::Identity;
use crate::policy::time::Time;

/// The parts of an access token that can differ within one session.
pub(super) struct AccessGrant {
    pub scopes: Vec<String>,
    pub expires_at: Time,
    pub area: Option<String>,
    pub audience: Vec<String>,
    /// The `act` claim of a token for a service that acts for the user.
    pub act: Option<Value>,
    pub first_token: Option<FirstToken>,
}

/// What an area's token remembers of the token from the last login or refresh, so that a chain of
/// area changes can't renew or widen that token. It is the member `first` of `derived_from`.
#[derive(Serialize, Deserialize)]
pub(super) struct FirstToken {
    /// In Unix seconds.
    pub exp: i64,
    /// The session's scopes that the chain still has, if it has lost some.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scopes: Option<Vec<String>>,
}

/// A new access token, and the identity that a gate will read from it.
pub(super) struct SignedAccess {
    pub signed: SignedJwt,
    pub identity: Identity,
}

impl AccessGrant {
    /// Returns a grant for the session's own area and audience.
    pub fn new(scopes: Vec<String>, expires_at: Time, session: &Session) -> Self {
        Self {
            scopes,
            expires_at,
            area: session.data.area.clone(),
            audience: session.data.audience.clone(),
            act: None,
            first_token: None,
        }
    }
}

/// Puts the session in the entry area, extends its lease by the profile's `refresh_ttl`, and signs
/// a new pair of tokens. `requested_scopes` narrows only the access token, whose identity is
/// returned too.
pub(super) fn sign_pair(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    session: &mut Session,
    requested_scopes: Option<&[String]>,
) -> Result<(SignedPair, Identity)> {
    let profile = profile_of(ctx, session)?;
    let expires = next_expiry(ctx, session, profile)?;
    session.row.expires_at = Some(Time::from_seconds(expires));
    let entry_area = ctx.rules.areas.entry();
    session.data.area = entry_area.map(|(name, _)| name.into());

    let keys = SigningKeys::load(ctx)?;
    let scopes = claims::scopes_in(ctx, session.data.area.as_deref(), &session.data.scopes);
    let ScopeClaims { scope, scp } = ScopeClaims::new(profile, &scopes);
    let ttl = entry_area.and_then(|(_, area)| area.ttl).unwrap_or(profile.access_ttl);
    let grant =
        AccessGrant::new(narrow_scopes(scopes, requested_scopes)?, ctx.now.plus(ttl), session);
    let access = sign_access(ctx, authority, &keys, session, grant)?;

    // The refresh token has an audience of its own, so that no other verifier takes it for an
    // access token. The issuer's name would not do, because it is the default audience of access
    // tokens.
    let audience = [format!("{}/oauth/token", authority.startup.issuer.trim_end_matches('/'))];
    let parts = [
        session.common_claims(),
        json!({"gen": session.data.generation, "scope": scope, "scp": scp}),
    ];
    let mut claims = jwt_claims(ctx, authority, &session.row, &audience, expires, parts)?;
    let random_id = claims["jti"].as_str().unwrap_or_default();
    claims["jti"] = format!("{}{REFRESH_ID_SEPARATOR}{random_id}", session.row.handle).into();
    let claims = session.with_exact_claims(claims)?;
    let refresh = SignedJwt { jwt: keys.sign(Purpose::Refresh, &claims)?, expires, scope };
    Ok((SignedPair { access: access.signed, refresh }, access.identity))
}

/// Signs an access token, and raises the lease's `signed_until` to cover it.
pub(super) fn sign_access(
    ctx: &TxContext<'_, '_>,
    authority: &Authority,
    keys: &SigningKeys,
    session: &mut Session,
    grant: AccessGrant,
) -> Result<SignedAccess> {
    let ScopeClaims { scope, scp } = ScopeClaims::new(profile_of(ctx, session)?, &grant.scopes);
    let expires = grant.expires_at.min(session.row.expires_at.unwrap_or(ctx.now)).seconds();
    session.row.signed_until = session.row.signed_until.max(Some(Time::from_seconds(expires)));
    let stay = grant.area.as_ref().map(|_| session.data.stay);
    let granted =
        json!({"scope": scope, "scp": scp, "area": grant.area, "stay": stay, "act": grant.act});
    let mut common = session.common_claims();
    if let Some(first_token) = grant.first_token {
        common["derived_from"]["first"] = json!(first_token);
    }
    let claims =
        jwt_claims(ctx, authority, &session.row, &grant.audience, expires, [common, granted])?;
    let claims = session.with_exact_claims(claims)?;
    Ok(SignedAccess {
        signed: SignedJwt { jwt: keys.sign(Purpose::Access, &claims)?, expires, scope },
        identity: check::identity_from_claims(&claims)?,
    })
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
