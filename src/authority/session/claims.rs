//! Decides which claims and scopes a session's tokens have.

use serde_json::{Map, Value, json};

use super::Session;
use crate::authority::{Authority, Error, Result, TxContext};
use crate::config::authority::Profile;
use crate::jwt::Purpose;
use crate::policy::claim::Claims;

/// Claims that a caller may not set. Either the authority sets them, or they could change what kind
/// of token a gate sees.
pub const RESERVED_CLAIMS: &[&str] = &[
    "iss",
    "sub",
    "aud",
    "exp",
    "nbf",
    "iat",
    "iat_us",
    "jti",
    "sid",
    "tenant",
    "scope",
    "scp",
    "area",
    "act",
    "bound_cidrs",
    "gen",
    "stay",
    "cnf",
    "events",
    "typ",
    "token_use",
    "token_type",
];

impl Session {
    /// Returns the claims that the session's access and refresh tokens share, so that a warrant
    /// matches both kinds alike.
    pub(super) fn common_claims(&self) -> Value {
        let mut claims = Value::from(self.data.claims.clone());
        claims["sub"] = json!(self.data.subject);
        claims["tenant"] = json!(self.data.tenant);
        // RFC 9068 requires a `client_id`, and a profile is the nearest thing to a client.
        if claims["client_id"].is_null() {
            claims["client_id"] = self.data.profile.as_str().into();
        }
        let cidrs = &self.data.bound_cidrs;
        claims["bound_cidrs"] = if cidrs.is_empty() { Value::Null } else { json!(cidrs) };
        claims
    }
}

/// Refuses claims that a caller may not set, or that no gate would accept.
pub fn check_claims(claims: &Map<String, Value>) -> Result<()> {
    if let Some(name) = claims.keys().find(|name| RESERVED_CLAIMS.contains(&name.as_str())) {
        return Err(Error::invalid(format!(
            "`claims` can't set `{name}`, which is the authority's"
        )));
    }
    let json = serde_json::to_vec(claims).map_err(Error::broken)?;
    let parsed =
        Claims::parse(&json).map_err(|cause| Error::invalid(format!("`claims` {cause}")))?;
    Purpose::Access
        .check(&Claims::default(), &parsed)
        .map_err(|_| Error::invalid("`claims` would make this look like a refresh token"))
}

/// Returns the requested scopes, which must all be held. With no request, returns all held scopes.
pub(super) fn narrow_scopes(
    held: Vec<String>,
    requested: Option<&[String]>,
) -> Result<Vec<String>> {
    match requested {
        None => Ok(held),
        Some(requested) if requested.iter().all(|scope| held.contains(scope)) => {
            Ok(requested.to_vec())
        }
        Some(_) => {
            Err(Error::OAuth("invalid_scope", "a scope was asked for that is not held".into()))
        }
    }
}

/// Builds a `scope` claim from those of `scopes` that the profile allows, without repeats.
pub(super) fn profile_scope(profile: &Profile, scopes: &[String]) -> String {
    let mut seen = foldhash::HashSet::default();
    let allowed = scopes.iter().map(String::as_str).filter(|scope| {
        profile.scopes.as_ref().is_none_or(|cap| cap.contains(scope)) && seen.insert(*scope)
    });
    allowed.collect::<Vec<_>>().join(" ")
}

/// Returns the scopes that a session holds in `area`. An area's scopes replace the session's own,
/// except that the entry area's scopes are added to them.
pub(super) fn scopes_in(
    ctx: &TxContext<'_, '_>,
    area: Option<&str>,
    session: &Session,
) -> Vec<String> {
    let areas = &ctx.rules.areas;
    let Some(area_scopes) = area.and_then(|name| areas.areas.get(name)?.scopes.as_ref()) else {
        return session.data.scopes.clone();
    };
    let is_entry_area = area == areas.entry.as_deref();
    let mut scopes = if is_entry_area { session.data.scopes.clone() } else { Vec::new() };
    scopes.extend(area_scopes.iter().map(String::from));
    scopes
}

/// Returns the claims of a session's latest access token, as far as the session records them.
pub fn current_claims(ctx: &TxContext<'_, '_>, authority: &Authority, session: &Session) -> Value {
    let data = &session.data;
    let mut scopes = scopes_in(ctx, data.area.as_deref(), session);
    if let Some(profile) = ctx.rules.profiles.get(&data.profile)
        && let Some(allowed) = &profile.scopes
    {
        scopes.retain(|scope| allowed.contains(scope));
    }
    let mut claims = session.common_claims();
    claims["iss"] = json!(authority.startup.issuer);
    claims["aud"] = json!(data.audience);
    claims["sid"] = json!(session.row.id());
    claims["iat_us"] = json!(data.refreshed_at.micros());
    claims["exp"] = json!(data.deadline.seconds());
    claims["scope"] = json!(scopes);
    claims["area"] = json!(data.area);
    if let Value::Object(claims) = &mut claims {
        claims.retain(|_, value| !value.is_null());
    }
    claims
}
