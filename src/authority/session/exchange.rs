//! Two forms of token exchange (RFC 8693). `delegation.rs` has the third.
//!
//! - [`enter_area`] moves a session into another area.
//! - [`exchange_outside_token`] opens a session for an outside issuer's token.
//!
//! Invariants:
//! - Only an area's own scopes are added to those of the token that is presented.
//! - A chain of area changes ends at most one area's TTL after its first token would have. So only
//!   the refresh token keeps a session in use.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::claims::{self, narrow_scopes};
use super::open::{self, DEFAULT_PROFILE};
use super::sign::{AccessGrant, FirstToken, sign_access};
use super::{OutsideToken, RESERVED_CLAIMS, Session, SessionRequest, SignedJwt, SignedPair};
use crate::authority::crypto::signing_keys::SigningKeys;
use crate::authority::error::require;
use crate::authority::lineage::{self, Derivation, Grants, Kind, Lifetime, NewToken, Source};
use crate::authority::warrant::automation;
use crate::authority::{Authority, Error, Result, TxContext};
use crate::config::authority::Trigger;
use crate::jwt::Verified;
use crate::policy::claim::ClaimPath;
use crate::policy::denial::Denial;
use crate::policy::excerpt;
use crate::policy::identity::Identity;
use crate::policy::revocation::RevocationSource;
use crate::policy::time::Time;

/// How much of the name of a refused area goes into an event. The client chooses that name.
const MAX_LOGGED_AREA: usize = 100;

/// Moves the session of `token` into the area `to`, and returns an access token for that area.
///
/// If areas are exclusive, the session's earlier access tokens are revoked in the same transaction.
/// So when two exchanges race, the second finds its token revoked.
pub fn enter_area(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
    to: &str,
    requested_scopes: Option<&[String]>,
) -> Result<SignedJwt> {
    let (source, mut session) = check_subject_token(ctx, authority, token)?;
    let identity = token.identity();
    let first_token = first_token(ctx, identity, &session)?;
    let own_scopes = first_token.scopes.as_ref().unwrap_or(&session.data.scopes);
    let scopes = claims::scopes_in(ctx, Some(to), own_scopes);
    let area_ttl = ctx.rules.areas.areas.get(to).and_then(|area| area.ttl);
    let ttl = area_ttl.unwrap_or(super::profile_of(ctx, &session)?.access_ttl);
    let grants = Grants {
        scopes: scopes.clone(),
        lifetime: Lifetime::Until(Time::from_seconds(first_token.exp).plus(ttl)),
        ..Grants::default()
    };

    let derivation = Derivation { kind: Kind::AreaChange, source: &source, grants };
    lineage::derive(ctx, authority, derivation, |ctx, terms| {
        let from = identity.claims.text("area").unwrap_or_default();
        if let Err(refusal) = ctx.rules.areas.transition(from, to, &identity.claims, ctx.now) {
            let why = refusal.to_string();
            record_refused_transition(ctx, authority, &session, from, to, &why)?;
            return Err(Error::OAuth("invalid_target", why));
        }
        let scopes = narrow_scopes(scopes, requested_scopes)?;
        super::leave_area(ctx, &mut session)?;
        session.data.area = Some(to.into());

        let keys = SigningKeys::load(ctx)?;
        let grant = AccessGrant::new(scopes, terms.expiry_after(ctx.now, ttl), &session);
        let grant = AccessGrant { first_token: Some(first_token), ..grant };
        let access = sign_access(ctx, authority, &keys, &mut session, grant)?;
        session.save(ctx)?;
        let mut details = session.event_details();
        details["from"] = json!(from);
        ctx.event("transition", details)?;
        Ok((access.signed, NewToken::jwt(access.identity, None)))
    })
}

/// Opens a session for the subject of an outside issuer's token. The session keeps that token's
/// tenant, scopes, networks and unreserved claims. `exchange_issuers` grants it the authority's
/// audiences, and `exchange_profiles` the lifetime of a profile.
pub fn exchange_outside_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
    requested_scopes: Option<&[String]>,
    profile: Option<String>,
) -> Result<SignedPair> {
    let identity = token.identity();
    if let Some(allowed) = &ctx.rules.exchange_issuers {
        require(allowed.contains(&identity.issuer), "this issuer's tokens can't be exchanged")?;
    }
    let profile = exchange_profile(ctx, profile)?;
    let source = Source::jwt(ctx, authority, token)?;
    let grants = Grants {
        audience: Some(authority.startup.audiences.clone()),
        lifetime: Lifetime::Configured,
        ..Grants::default()
    };

    let derivation = Derivation { kind: Kind::Exchange, source: &source, grants };
    lineage::derive(ctx, authority, derivation, |ctx, terms| {
        let subject = identity.subject.as_deref().unwrap_or_default();
        let tenant = identity.tenants.first().map(|tenant| tenant.as_str());
        let emails: Vec<_> = identity.emails.iter().map(|email| email.as_str()).collect();
        let outside_token = OutsideToken::of(identity);
        let mut claims = carried_claims(identity, &emails);
        // An exchange does not prove that the user is present, so it must not renew `auth_time`.
        claims.entry("auth_time").or_insert(outside_token.issued_at.into());
        let opening = SessionRequest {
            subject: subject.into(),
            tenant: tenant.map(String::from),
            profile,
            audience: terms.audience.clone(),
            scopes: narrow_scopes(terms.scopes.clone(), requested_scopes)?,
            exact_claims: exact_claims(identity, &claims)?,
            claims,
            bound_cidrs: terms.networks.clone(),
            derived_from: terms.derived_from.clone().without(subject, tenant, &emails),
            outside: Some((identity.issuer.to_string(), outside_token)),
        };
        open::store_new(ctx, authority, opening)
    })
}

/// Checks an access token of the authority that is to be exchanged, and returns its session.
pub(super) fn check_subject_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
) -> Result<(Source, Session)> {
    let session = super::live_session_of(ctx, token)?;
    if let Some(stay) = token.identity().claims.text("stay")
        && stay != session.data.stay.to_string()
    {
        return Err(Denial::Revoked(RevocationSource::AtAuthority).into());
    }
    Ok((Source::jwt(ctx, authority, token)?, session))
}

/// Returns what the next token in a chain of area changes must remember.
fn first_token(
    ctx: &TxContext<'_, '_>,
    identity: &Identity,
    session: &Session,
) -> Result<FirstToken> {
    let mut first = match identity.claims.find(&ClaimPath::new("/derived_from/first")) {
        Some(claim) => serde_json::from_value(claim.to_json()).map_err(Error::broken)?,
        None => FirstToken { exp: identity.expires_at.seconds(), scopes: None },
    };
    if claims::keeps_own_scopes(ctx, identity.claims.text("area")) {
        let all = &session.data.scopes;
        let held: Vec<_> = all.iter().filter(|scope| identity.has_scope(scope)).cloned().collect();
        first.scopes = (held.len() < all.len()).then_some(held);
    }
    Ok(first)
}

/// Applies `exchange_profiles`. If it lacks the default profile, its first profile is the default.
fn exchange_profile(ctx: &TxContext<'_, '_>, requested: Option<String>) -> Result<Option<String>> {
    let Some(allowed) = &ctx.rules.exchange_profiles else { return Ok(requested) };
    let named = |name: &str| allowed.iter().find(|profile| *profile == name);
    let profile = match &requested {
        Some(name) => named(name),
        None => named(DEFAULT_PROFILE).or(allowed.first()),
    };
    require(profile.is_some(), "the profile is not in `exchange_profiles`")?;
    Ok(profile.cloned())
}

/// Returns the claims that a session takes over from an outside token.
fn carried_claims(identity: &Identity, emails: &[&str]) -> Map<String, Value> {
    let mut claims = identity.claims.to_json();
    claims.retain(|name, _| !RESERVED_CLAIMS.contains(&name.as_str()));
    // Gates read a session's address from `email`, but the issuer's rules may name another claim.
    // The token's own `email` must then not take on that meaning.
    let in_claim = identity.claims.get("email").into_iter().flat_map(|claim| claim.values());
    if !in_claim.eq(emails.iter().copied()) {
        match emails {
            [] => claims.remove("email"),
            [email] => claims.insert("email".into(), json!(email)),
            several => claims.insert("email".into(), json!(several)),
        };
    }
    claims
}

/// Returns the JSON of each carried claim that changed when it was read into a `Value`.
fn exact_claims(
    identity: &Identity,
    carried: &Map<String, Value>,
) -> Result<BTreeMap<String, Box<RawValue>>> {
    let mut exact = BTreeMap::new();
    for (name, value) in carried {
        // The session has its own values for these two.
        if name == "email" || name == "auth_time" {
            continue;
        }
        let Some(json) = identity.claims.get(name).map(ToString::to_string) else { continue };
        if json != *value.to_string() {
            exact.insert(name.clone(), RawValue::from_string(json).map_err(Error::broken)?);
        }
    }
    Ok(exact)
}

/// Records the event, and counts it for the automation rules. Both outlast the refusal.
fn record_refused_transition(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    session: &Session,
    from: &str,
    to: &str,
    why: &str,
) -> Result<()> {
    let mut details = session.event_details();
    details["from"] = json!(from);
    details["area"] = json!(excerpt(to, MAX_LOGGED_AREA));
    details["why"] = json!(why);
    ctx.event("transition_refused", details)?;
    automation::record_trigger(
        ctx,
        Trigger::TransitionRefused,
        &authority.startup.issuer,
        Some(&session.data.tenant),
        &session.data.subject,
    )?;
    ctx.commit_on_error();
    Ok(())
}

impl OutsideToken {
    fn of(identity: &Identity) -> Self {
        Self {
            sub: identity.claims.text("sub").map(String::from),
            sid: identity.claims.text("sid").map(String::from),
            jti: identity.claims.text("jti").map(String::from),
            session: identity.session.as_deref().map(String::from),
            token_id: identity.token_id.as_deref().map(String::from),
            issued_at: identity.issued_at.map_or(0, |issued| issued.seconds()),
        }
    }
}
