//! Token exchange (RFC 8693): into another area, from an outside issuer, or for a service.

use serde_json::{Value, json};

use super::claims::{self, narrow_scopes};
use super::sign::{AccessGrant, sign_access};
use super::{Opening, OutsideToken, Pair, RESERVED_CLAIMS, Session, Signed};
use crate::authority::crypto::signing_keys::SigningKeys;
use crate::authority::error::require;
use crate::authority::token::check;
use crate::authority::warrant::automation;
use crate::authority::{Authority, Error, Result, TxContext, session};
use crate::config::authority::Trigger;
use crate::jwt::Verified;
use crate::policy::claim::Claim;
use crate::policy::denial::Denial;
use crate::policy::revocation::RevocationSource;

/// How many services may have passed a user's token along.
const MAX_ACTORS: usize = 8;

/// A service that asks to act for a user.
pub struct Actor {
    pub subject: String,
    /// Where its subject may also be someone else's name: an outside token's issuer or the mount
    /// that it logged in at, and the tenant of a user's token.
    pub issuer: Option<String>,
    pub tenant: Option<String>,
    /// Its token is of a kind that an operator gives out, and not one that any user could have.
    pub is_service: bool,
    /// It may be the very user that it asks to act for.
    pub may_be_user: bool,
}

/// In exclusive mode, the session's earlier access tokens end in the same transaction, so of
/// two exchanges that race, one finds its token revoked.
pub fn promote(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
    to: &str,
    asked: Option<&[String]>,
) -> Result<Signed> {
    let mut session = check_subject_token(ctx, authority, token)?;
    let (claims, rules) = (&token.identity().claims, ctx.rules);
    if claims.get("act").is_some() {
        return Err(Error::invalid("a token that a service holds for a user can't change areas"));
    }
    let from = claims.text("area").unwrap_or_default();
    let area = match rules.areas.transition(from, to, claims, ctx.now) {
        Ok(area) => area,
        Err(refusal) => {
            let to = crate::policy::excerpt(to, 100);
            ctx.event(
                "transition_refused",
                merged(
                    session.event_details(),
                    json!({"from": from, "area": to, "why": refusal.to_string()}),
                ),
            )?;
            automation::record_trigger(
                ctx,
                Trigger::TransitionRefused,
                &authority.startup.issuer,
                Some(&session.data.tenant),
                &session.data.subject,
            )?;
            ctx.commit_on_error();
            return Err(Error::OAuth("invalid_target", refusal.to_string()));
        }
    };
    let scopes = narrow_scopes(claims::scopes_in(ctx, Some(to), &session), asked)?;
    session::leave_area(ctx, &mut session)?;
    session.data.area = Some(to.into());
    let (keys, ttl) = (
        SigningKeys::load(ctx)?,
        area.ttl.unwrap_or(session::profile_of(ctx, &session)?.access_ttl),
    );
    let grant = AccessGrant::new(scopes, ttl, &session);
    let signed = sign_access(ctx, authority, &keys, &mut session, grant)?;
    session.save(ctx)?;
    ctx.event("transition", merged(session.event_details(), json!({"from": from})))?;
    Ok(signed)
}

/// The new token has no more scope, a fresh expiry, and the same session and stay.
pub fn delegate(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
    actor: &Actor,
    asked: Option<&[String]>,
    audience: Vec<String>,
) -> Result<Signed> {
    let (mut session, identity) = (check_subject_token(ctx, authority, token)?, token.identity());
    // Otherwise any user could stretch their own token, or turn it to another service.
    if (actor.may_be_user && actor.subject == session.data.subject)
        || (!actor.is_service && !audience.is_empty())
    {
        return Err(Error::invalid(
            "a user can't be their own actor, and only a service's token can choose an audience",
        ));
    }
    let (own_issuer, origin) = (&authority.startup.issuer, session.row.origin.as_deref());
    require(
        identity
            .claims
            .get("may_act")
            .is_none_or(|allowed| actor.is_named_by(allowed, own_issuer, origin)),
        "the token's `may_act` names another actor",
    )?;
    let earlier = identity.claims.get("act");
    if std::iter::successors(earlier, |act| act.object()?.get("act")).count() >= MAX_ACTORS {
        return Err(Error::invalid(format!(
            "the token has passed through {MAX_ACTORS} services already"
        )));
    }
    let mut act = json!({"sub": actor.subject});
    actor.issuer.iter().for_each(|issuer| act["iss"] = json!(issuer));
    actor.tenant.iter().for_each(|tenant| act["tenant"] = json!(tenant));
    earlier.into_iter().for_each(|earlier| act["act"] = earlier.to_json());
    let area = identity.area.as_deref().map(String::from);
    let areas = &ctx.rules.areas;
    let of_area = area.as_ref().and_then(|area| areas.areas.get(area));
    // A fresh expiry must not outrun `auth_within`.
    if let Some(entered) = of_area.filter(|_| area != areas.entry) {
        entered.admit(&identity.claims, ctx.now).map_err(Error::invalid)?;
    }
    let of_area = of_area.and_then(|area| area.ttl);
    let held = identity.claims.get("aud").into_iter().flat_map(Claim::values).map(String::from);
    let grant = AccessGrant {
        scopes: narrow_scopes(identity.scopes.iter().map(ToString::to_string).collect(), asked)?,
        ttl: of_area.unwrap_or(session::profile_of(ctx, &session)?.access_ttl),
        area,
        audience: if audience.is_empty() { held.collect() } else { audience },
        act: Some(act),
    };
    let keys = SigningKeys::load(ctx)?;
    let signed = sign_access(ctx, authority, &keys, &mut session, grant)?;
    session.save(ctx)?;
    ctx.event("delegation", merged(session.event_details(), json!({"to": actor.subject})))?;
    Ok(signed)
}

/// A session for whoever an outside issuer's token speaks for.
pub fn exchange_outside_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
    asked: Option<&[String]>,
    profile: Option<String>,
) -> Result<Pair> {
    let identity = token.identity();
    if ctx
        .rules
        .exchange_issuers
        .as_ref()
        .is_some_and(|allowed| !allowed.contains(&identity.issuer))
    {
        return Err(Error::invalid("this issuer's tokens can't be exchanged"));
    }
    // A session would drop the `act`, and so pass the service off as the user.
    require(
        identity.claims.get("act").is_none(),
        "a token that a service holds for a user can't open a session",
    )?;
    check::check_token(ctx, authority, token)?;
    let mut claims = identity.claims.to_json();
    claims.retain(|name, _| !RESERVED_CLAIMS.contains(&name.as_str()));
    // The exchange is no new proof of presence.
    let issued_at = identity.issued_at.map_or(0, |issued| issued.seconds());
    claims.entry("auth_time").or_insert(issued_at.into());
    claims.extend(identity.emails.first().map(|email| ("email".to_owned(), json!(email))));
    let opening = Opening {
        subject: identity.subject.as_deref().unwrap_or_default().into(),
        tenant: identity.tenants.first().map(ToString::to_string),
        profile,
        audience: Vec::new(),
        scopes: narrow_scopes(identity.scopes.iter().map(ToString::to_string).collect(), asked)?,
        claims,
        // An empty binding fails the screening above, so it can't become no binding here.
        bound_cidrs: identity
            .bound_to
            .iter()
            .flat_map(|networks| networks.iter())
            .map(|network| network.to_string())
            .collect(),
        outside: Some((
            identity.issuer.to_string(),
            OutsideToken {
                sub: identity.claims.text("sub").map(String::from),
                sid: identity.claims.text("sid").map(String::from),
                jti: identity.claims.text("jti").map(String::from),
                session: identity.session.as_deref().map(String::from),
                token_id: identity.token_id.as_deref().map(String::from),
                issued_at,
            },
        )),
    };
    session::open(ctx, authority, opening)
}

/// Asks the store and not only the list, which lags it within one group of commits.
fn check_subject_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
) -> Result<Session> {
    let session = session::live_session_of(ctx, token)?;
    if token
        .identity()
        .claims
        .text("stay")
        .is_some_and(|stay| stay != session.data.stay.to_string())
    {
        return Err(Denial::Revoked(RevocationSource::AtAuthority).into());
    }
    check::check_token(ctx, authority, token).map(|()| session)
}

impl Actor {
    /// Whether a `may_act` claim (RFC 8693, section 4.4) names this actor. One without `iss` means
    /// a subject of the authority's, or of `origin`, the issuer that the session came from.
    fn is_named_by(&self, may_act: &Claim, own_issuer: &str, origin: Option<&str>) -> bool {
        let has = |name, own: Option<&str>| {
            Some(may_act.object()?.get(name)?.values().any(|named| Some(named) == own))
        };
        let issuer = self.issuer.as_deref();
        has("sub", Some(&self.subject)).unwrap_or(false)
            && has("iss", issuer.or(Some(own_issuer)))
                .unwrap_or(issuer.is_none() || issuer == origin)
            && has("tenant", self.tenant.as_deref()).unwrap_or(true)
    }
}

fn merged(mut event_details: Value, more: Value) -> Value {
    if let (Value::Object(event_details), Value::Object(more)) = (&mut event_details, more) {
        event_details.extend(more);
    }
    event_details
}
