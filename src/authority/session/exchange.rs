//! Token exchange (RFC 8693), in three forms:
//!
//! - [`enter_area`] moves a session into another area.
//! - [`delegate`] gives a service an access token with which to act for a user.
//! - [`exchange_outside_token`] opens a session for an outside issuer's token.
//!
//! Invariants:
//! - Every form runs the token checks on the token that is presented.
//! - The first two forms sign under the same session, so their tokens end with it. They also look
//!   the session up in the store, and do not rely on the revocation list alone.
//! - Only entering an area can add scopes, namely those that the operator gave that area.
//! - A token with an `act` claim can be delegated again, but cannot change areas or open a session.

use serde_json::{Value, json};

use super::claims::{self, narrow_scopes};
use super::sign::{AccessGrant, sign_access};
use super::{OutsideToken, RESERVED_CLAIMS, Session, SessionRequest, SignedJwt, SignedPair};
use crate::authority::crypto::signing_keys::SigningKeys;
use crate::authority::error::require;
use crate::authority::token::check;
use crate::authority::warrant::automation;
use crate::authority::{Authority, Error, Result, TxContext};
use crate::config::authority::Trigger;
use crate::jwt::Verified;
use crate::policy::claim::Claim;
use crate::policy::denial::Denial;
use crate::policy::excerpt;
use crate::policy::identity::Identity;
use crate::policy::revocation::RevocationSource;

/// How many services may have passed a user's token along.
const MAX_ACTORS: usize = 8;

/// How much of the name of a refused area goes into an event. The client chooses that name.
const MAX_LOGGED_AREA: usize = 100;

/// A service that asks to act for a user.
pub struct Actor {
    pub subject: String,
    /// The outside issuer or the login mount that chose `subject`. This is set where the same
    /// subject could mean somebody else at the authority.
    pub issuer: Option<String>,
    /// The tenant in which `subject` is a name, if the actor's token could be a user's.
    pub tenant: Option<String>,
    /// The actor's token is of a kind that an operator gives out, and that not every user can get.
    pub is_service: bool,
    /// The actor could be the same user that it asks to act for.
    pub may_be_user: bool,
}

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
    let mut session = check_subject_token(ctx, authority, token)?;
    let claims = &token.identity().claims;
    require(
        claims.get("act").is_none(),
        "a token that a service holds for a user can't change areas",
    )?;
    let from = claims.text("area").unwrap_or_default();
    let area = match ctx.rules.areas.transition(from, to, claims, ctx.now) {
        Ok(area) => area,
        Err(refusal) => {
            let why = refusal.to_string();
            record_refused_transition(ctx, authority, &session, from, to, &why)?;
            return Err(Error::OAuth("invalid_target", why));
        }
    };
    let scopes = narrow_scopes(claims::scopes_in(ctx, Some(to), &session), requested_scopes)?;
    super::leave_area(ctx, &mut session)?;
    session.data.area = Some(to.into());

    let keys = SigningKeys::load(ctx)?;
    let profile = super::profile_of(ctx, &session)?;
    let grant = AccessGrant::new(scopes, area.ttl.unwrap_or(profile.access_ttl), &session);
    let signed = sign_access(ctx, authority, &keys, &mut session, grant)?;
    session.save(ctx)?;
    let mut details = session.event_details();
    details["from"] = json!(from);
    ctx.event("transition", details)?;
    Ok(signed)
}

/// Returns an access token with which `actor` acts for the user of `token`.
///
/// The new token has the same session, area and stay, no more scopes, and a fresh expiry. With an
/// empty `audience`, it keeps the audience of `token`.
pub fn delegate(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
    actor: &Actor,
    requested_scopes: Option<&[String]>,
    mut audience: Vec<String>,
) -> Result<SignedJwt> {
    let mut session = check_subject_token(ctx, authority, token)?;
    let identity = token.identity();
    check_actor(authority, &session, identity, actor, &audience)?;
    let act = actor.act_claim(identity.claims.get("act"))?;

    let areas = &ctx.rules.areas;
    let area_name = identity.area.as_deref().map(String::from);
    let area = area_name.as_ref().and_then(|name| areas.areas.get(name));
    // The area's conditions are checked again, or a fresh expiry could outlast its `auth_within`.
    if let Some(area) = area
        && area_name != areas.entry
    {
        area.check_entry(&identity.claims, ctx.now).map_err(Error::invalid)?;
    }
    if audience.is_empty()
        && let Some(held) = identity.claims.get("aud")
    {
        audience = held.values().map(String::from).collect();
    }
    let scopes = narrow_scopes(scopes_of(identity), requested_scopes)?;
    let profile = super::profile_of(ctx, &session)?;
    let ttl = area.and_then(|area| area.ttl).unwrap_or(profile.access_ttl);

    let keys = SigningKeys::load(ctx)?;
    let grant = AccessGrant { scopes, ttl, area: area_name, audience, act: Some(act) };
    let signed = sign_access(ctx, authority, &keys, &mut session, grant)?;
    session.save(ctx)?;
    let mut details = session.event_details();
    details["to"] = json!(actor.subject);
    ctx.event("delegation", details)?;
    Ok(signed)
}

/// Opens a session for the subject of an outside issuer's token. The session keeps that token's
/// tenant, scopes, networks and unreserved claims, but its lifetime comes from its profile.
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
    // A session would drop the `act` claim, and so let the service appear to be the user.
    require(
        identity.claims.get("act").is_none(),
        "a token that a service holds for a user can't open a session",
    )?;
    check::check_token(ctx, authority, token)?;

    let outside_token = OutsideToken::of(identity);
    let mut claims = identity.claims.to_json();
    claims.retain(|name, _| !RESERVED_CLAIMS.contains(&name.as_str()));
    // An exchange does not prove that the user is present, so it must not renew `auth_time`.
    claims.entry("auth_time").or_insert(outside_token.issued_at.into());
    if let Some(email) = identity.emails.first() {
        claims.insert("email".into(), json!(email));
    }
    // An empty list here means no binding. A token that is bound to an empty list of networks
    // cannot gain from that, because `check_token` has refused it.
    let bound_cidrs = match &identity.bound_to {
        Some(networks) => networks.iter().map(|network| network.to_string()).collect(),
        None => Vec::new(),
    };
    let opening = SessionRequest {
        subject: identity.subject.as_deref().unwrap_or_default().into(),
        tenant: identity.tenants.first().map(ToString::to_string),
        profile,
        audience: Vec::new(),
        scopes: narrow_scopes(scopes_of(identity), requested_scopes)?,
        claims,
        bound_cidrs,
        outside: Some((identity.issuer.to_string(), outside_token)),
    };
    super::open(ctx, authority, opening)
}

/// Checks an access token of the authority that is to be exchanged, and returns its session.
///
/// The revocation list in memory does not have the changes of transactions that commit together
/// with this one. So the session and its stay are also checked against the store.
fn check_subject_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
) -> Result<Session> {
    let session = super::live_session_of(ctx, token)?;
    if let Some(stay) = token.identity().claims.text("stay")
        && stay != session.data.stay.to_string()
    {
        return Err(Denial::Revoked(RevocationSource::AtAuthority).into());
    }
    check::check_token(ctx, authority, token)?;
    Ok(session)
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

/// Refuses an actor that may not act for `user`, or may not choose `audience`.
fn check_actor(
    authority: &Authority,
    session: &Session,
    user: &Identity,
    actor: &Actor,
    audience: &[String],
) -> Result<()> {
    // Without these two rules, any user could extend their own token, or aim it at another service.
    let is_own_actor = actor.may_be_user && actor.subject == session.data.subject;
    let may_have_audience = actor.is_service || audience.is_empty();
    require(
        !is_own_actor && may_have_audience,
        "a user can't be their own actor, and only a service's token can choose an audience",
    )?;
    if let Some(may_act) = user.claims.get("may_act") {
        require(
            actor.is_named_by(may_act, &authority.startup.issuer, session.row.origin.as_deref()),
            "the token's `may_act` names another actor",
        )?;
    }
    Ok(())
}

fn scopes_of(identity: &Identity) -> Vec<String> {
    identity.scopes.iter().map(ToString::to_string).collect()
}

impl Actor {
    /// Builds the `act` claim (RFC 8693, section 4.1), with the earlier actors nested inside it.
    fn act_claim(&self, earlier: Option<&Claim>) -> Result<Value> {
        let earlier_actors = std::iter::successors(earlier, |act| act.object()?.get("act")).count();
        if earlier_actors >= MAX_ACTORS {
            return Err(Error::invalid(format!(
                "the token has passed through {MAX_ACTORS} services already"
            )));
        }
        let mut act = json!({"sub": self.subject});
        if let Some(issuer) = &self.issuer {
            act["iss"] = json!(issuer);
        }
        if let Some(tenant) = &self.tenant {
            act["tenant"] = json!(tenant);
        }
        if let Some(earlier) = earlier {
            act["act"] = earlier.to_json();
        }
        Ok(act)
    }

    /// Whether a `may_act` claim (RFC 8693, section 4.4) names this actor. A claim without `iss`
    /// means a subject of the authority, or of `origin`, the issuer that the session came from.
    fn is_named_by(&self, may_act: &Claim, own_issuer: &str, origin: Option<&str>) -> bool {
        let Some(may_act) = may_act.object() else { return false };
        let lists = |claim: &Claim, name: &str| claim.values().any(|listed| listed == name);
        let issuer = self.issuer.as_deref();
        let subject_matches = may_act.get("sub").is_some_and(|claim| lists(claim, &self.subject));
        let issuer_matches = match may_act.get("iss") {
            Some(claim) => lists(claim, issuer.unwrap_or(own_issuer)),
            None => issuer.is_none() || issuer == origin,
        };
        let tenant_matches = match may_act.get("tenant") {
            Some(claim) => self.tenant.as_deref().is_some_and(|tenant| lists(claim, tenant)),
            None => true,
        };
        subject_matches && issuer_matches && tenant_matches
    }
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
