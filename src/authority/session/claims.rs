//! Decides which claims and scopes a session's tokens have.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::Session;
use crate::authority::lineage::DerivedFrom;
use crate::authority::{Authority, Error, Result, TxContext};
use crate::config::authority::Profile;
use crate::jwt::Purpose;
use crate::policy::claim::Claims;
use crate::policy::revocation::RevocationId;
use crate::policy::values::Values;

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
    "derived_from",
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
        claims["derived_from"] = self.derived_from().claim();
        claims
    }

    pub(super) fn derived_from(&self) -> DerivedFrom {
        let data = &self.data;
        match (&self.row.origin, &data.exchanged_for) {
            // Release 0.1.0 opened or last refreshed this session.
            (Some(issuer), Some(token)) if data.derived_from.is_empty() => DerivedFrom {
                iss: vec![issuer.clone()],
                sid: token.session.iter().cloned().collect(),
                jti: token.token_id.iter().cloned().collect(),
                rid: token.jti.iter().map(|jti| RevocationId::of_token_id(issuer, jti)).collect(),
                ..DerivedFrom::default()
            },
            _ => data.derived_from.clone(),
        }
    }

    /// Returns `claims` as they are signed, with each number spelled as the outside token had it.
    pub(super) fn with_exact_claims(
        &self,
        claims: Value,
    ) -> Result<BTreeMap<String, Box<RawValue>>> {
        let mut exact: BTreeMap<_, _> =
            serde_json::from_str(&claims.to_string()).map_err(Error::broken)?;
        exact.extend(self.data.exact_claims.clone());
        Ok(exact)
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

/// The scopes of one token, as its claims hold them.
pub(super) struct ScopeClaims {
    /// The scopes with spaces between them.
    pub scope: String,
    /// The scopes that hold a space themselves. In `scope`, each would turn into several scopes.
    pub scp: Option<Vec<String>>,
}

impl ScopeClaims {
    /// Takes those of `scopes` that the profile allows, without repeats.
    pub fn new(profile: &Profile, scopes: &[String]) -> Self {
        let mut seen = foldhash::HashSet::default();
        let allowed = scopes.iter().filter(|scope| {
            profile.scopes.as_ref().is_none_or(|cap| cap.contains(scope)) && seen.insert(*scope)
        });
        let (spaced, plain): (Vec<_>, Vec<_>) =
            allowed.cloned().partition(|scope| scope.contains(char::is_whitespace));
        Self { scope: plain.join(" "), scp: (!spaced.is_empty()).then_some(spaced) }
    }
}

/// Returns the scopes of a token in `area`, where `own` are the scopes that it has from the
/// session. An area's scopes replace those, except that the entry area's scopes are added to them.
pub(super) fn scopes_in(
    ctx: &TxContext<'_, '_>,
    area: Option<&str>,
    own: &[String],
) -> Vec<String> {
    let mut scopes = if keeps_own_scopes(ctx, area) { own.to_vec() } else { Vec::new() };
    scopes.extend(area_scopes(ctx, area).into_iter().flat_map(Values::iter).map(String::from));
    scopes
}

/// Whether a token in `area` shows the scopes that it has from the session.
pub(super) fn keeps_own_scopes(ctx: &TxContext<'_, '_>, area: Option<&str>) -> bool {
    area_scopes(ctx, area).is_none() || area == ctx.rules.areas.entry.as_deref()
}

fn area_scopes<'a>(ctx: &TxContext<'a, '_>, area: Option<&str>) -> Option<&'a Values> {
    ctx.rules.areas.areas.get(area?)?.scopes.as_ref()
}

/// Returns the claims of a session's latest access token, as far as the session records them.
pub fn current_claims(ctx: &TxContext<'_, '_>, authority: &Authority, session: &Session) -> Value {
    let data = &session.data;
    let mut scopes = scopes_in(ctx, data.area.as_deref(), &data.scopes);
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
