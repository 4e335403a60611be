//! What goes into the authority's JWTs.

use serde_json::{Map, Value, json};

use super::Session;
use crate::authority::{Authority, Error, Result, TxContext};
use crate::config::authority::Profile;
use crate::jwt::Purpose;
use crate::policy::claim::Claims;

/// The authority's to set, or able to change what a gate takes a token for.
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

/// The scopes that were asked for, which must all be held; or all, if none were.
pub(super) fn narrow_scopes(held: Vec<String>, asked: Option<&[String]>) -> Result<Vec<String>> {
    match asked {
        None => Ok(held),
        Some(asked) if asked.iter().all(|scope| held.contains(scope)) => Ok(asked.to_vec()),
        Some(_) => {
            Err(Error::OAuth("invalid_scope", "a scope was asked for that is not held".into()))
        }
    }
}

/// A `scope` claim with each of these scopes that the profile allows, once.
pub(super) fn profile_scope(profile: &Profile, scopes: &[String]) -> String {
    let mut seen = foldhash::HashSet::default();
    let allowed = scopes.iter().map(String::as_str).filter(|scope| {
        profile.scopes.as_ref().is_none_or(|cap| cap.contains(scope)) && seen.insert(*scope)
    });
    allowed.collect::<Vec<_>>().join(" ")
}

impl Session {
    /// What its access and refresh tokens share, so that a warrant catches both alike.
    pub(super) fn common_claims(&self) -> Value {
        let mut claims = Value::from(self.data.claims.clone());
        (claims["sub"], claims["tenant"]) =
            (self.data.subject.as_str().into(), self.data.tenant.as_str().into());
        // RFC 9068 requires one, and a profile is the nearest thing to a client.
        if claims["client_id"].is_null() {
            claims["client_id"] = self.data.profile.as_str().into();
        }
        claims["bound_cidrs"] =
            json!(Some(&self.data.bound_cidrs).filter(|cidrs| !cidrs.is_empty()));
        claims
    }
}

/// An area's scopes take the place of the session's, but the entry area's are added to them.
pub(super) fn scopes_in(
    ctx: &TxContext<'_, '_>,
    area: Option<&str>,
    session: &Session,
) -> Vec<String> {
    let areas = &ctx.rules.areas;
    let granted = area.and_then(|name| areas.areas.get(name)?.scopes.as_ref());
    let keeps_own = granted.is_none() || area == areas.entry.as_deref();
    let own = session.data.scopes.iter().filter(|_| keeps_own).cloned();
    own.chain(granted.into_iter().flat_map(|scopes| scopes.iter()).map(String::from)).collect()
}

/// What a session's latest access token says, as far as the session records it.
pub fn present_claims(ctx: &TxContext<'_, '_>, authority: &Authority, session: &Session) -> Value {
    let data = &session.data;
    let cap = ctx.rules.profiles.get(&data.profile).and_then(|known| known.scopes.as_ref());
    let scopes = (scopes_in(ctx, data.area.as_deref(), session).into_iter())
        .filter(|scope| cap.is_none_or(|cap| cap.contains(scope)));
    let mut claims = session.common_claims();
    for (name, value) in [
        ("iss", json!(authority.startup.issuer)),
        ("aud", json!(data.audience)),
        ("sid", json!(session.row.id())),
        ("iat_us", json!(data.refreshed_at.micros())),
        ("exp", json!(data.deadline.seconds())),
        ("scope", scopes.collect()),
        ("area", json!(data.area)),
    ] {
        claims[name] = value;
    }
    claims.as_object_mut().into_iter().for_each(|all| all.retain(|_, value| !value.is_null()));
    claims
}
