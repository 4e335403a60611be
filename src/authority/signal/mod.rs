//! A trusted issuer's word that a session has ended or a credential has changed: OpenID
//! back-channel logout tokens, and CAEP security event tokens.

mod target;

use std::time::Duration;

use serde_json::json;

use self::target::{Target, User, from_subject_identifier, reads_sub};
use super::error::require;
use super::session::Session;
use super::warrant::{self, WarrantName};
use super::{Error, Result, TxContext, lease};
use crate::jwt::{Issuer, IssuerRules, time_claim};
use crate::policy::claim::{Claim, Claims};
use crate::policy::time::Time;
use crate::store::{LeaseFilter, LeaseKind};

const LOGOUT: &str = "http://schemas.openid.net/event/backchannel-logout";
const SESSION_REVOKED: &str = "https://schemas.openid.net/secevent/caep/event-type/session-revoked";
const CREDENTIAL_CHANGE: &str =
    "https://schemas.openid.net/secevent/caep/event-type/credential-change";

#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    Logout,
    Caep,
}

impl Signal {
    /// RFC 8935 has a code for each cause, and back-channel logout one for all.
    pub fn code(self, of_event: &'static str) -> &'static str {
        if self == Self::Caep { of_event } else { "invalid_request" }
    }
}

/// `claims` carry a good signature of `issuer`'s. An issuer reaches only its own tokens, and a
/// repeat of a signal changes nothing.
pub fn receive(
    ctx: &mut TxContext<'_, '_>,
    signal: Signal,
    issuer: &Issuer,
    claims: &Claims,
) -> Result<()> {
    let (rules, name) = (&issuer.rules, claims.text("iss").unwrap_or_default());
    let addressed = |audience| {
        ctx.rules.receivers.audiences.contains(audience)
            || rules.audiences.as_ref().is_some_and(|own| own.contains(audience))
    };
    if !claims.get("aud").into_iter().flat_map(Claim::values).any(addressed) {
        let cause = "the token's audience is not in `authority.receivers.audiences`";
        return Err(Error::OAuth(signal.code("invalid_audience"), cause.into()));
    }
    let (jti, sent_at) = claims
        .text("jti")
        .zip(time_claim(claims, "iat")?)
        .ok_or_else(|| Error::invalid("the token needs `jti` and `iat`"))?;
    let expired =
        time_claim(claims, "exp")?.is_some_and(|expires| expires.plus(rules.leeway) <= ctx.now);
    let starts = time_claim(claims, "nbf")?.map_or(sent_at, |not_before| not_before.max(sent_at));
    require(
        !expired && starts <= ctx.now.plus(rules.leeway),
        "the token has expired, or is from the future",
    )?;
    let Some(targets) = targets(signal, rules, claims)? else { return Ok(()) };
    require(
        !targets.is_empty(),
        "the token names no subject or session of its issuer's, in a format that is supported",
    )?;

    // `iat` has whole seconds, and tokens from earlier in that second must end too.
    let before = Time::from_seconds(sent_at.seconds()).plus(Duration::from_secs(1));
    let id =
        format!("signal-{}", &ctx.keyring.hash("signal", &json!([name, jti]).to_string())[..24]);
    let expires = before.plus(ctx.rules.receivers.warrant_ttl);
    if warrant::find(ctx, WarrantName { tenant: None, id: &id })?.is_some() {
        return Ok(());
    }
    if expires > ctx.now {
        let caught: Vec<_> =
            targets.iter().flat_map(|target| target.matchers(rules, before)).collect();
        let reason = match signal {
            Signal::Logout => "logged out at the provider",
            Signal::Caep => "a security event at the provider",
        };
        let caught = json!({"issuer": rules.names, "any": caught});
        warrant::issue_automatic(
            ctx,
            name,
            &id,
            json!({"reason": reason, "expires": expires, "match": caught}),
        )?;
    }
    targets.iter().try_for_each(|&target| end_exchanged_sessions(ctx, rules, target, before))
}

/// The sessions that were got in exchange for the tokens that are ending.
fn end_exchanged_sessions(
    ctx: &mut TxContext<'_, '_>,
    issuer: &IssuerRules,
    target: Target<'_>,
    before: Time,
) -> Result<()> {
    for origin in issuer.names.iter() {
        let which = match target {
            Target::User(User::Sub(subject)) | Target::Session(_, Some(User::Sub(subject)))
                if reads_sub(issuer) =>
            {
                LeaseFilter::Of { subject, origin }
            }
            _ => LeaseFilter::From(origin),
        };
        let rows = ctx.tx.leases(which, "", i64::MAX)?;
        for row in rows.into_iter().filter(|row| row.kind == LeaseKind::Session) {
            let session = Session::read(row)?;
            if target.covers(&session.data, before) {
                lease::revoke(ctx, &session.row, "ended at the provider")?;
            }
        }
    }
    Ok(())
}

/// `None` for an event that ends nothing.
fn targets<'a>(
    signal: Signal,
    issuer: &IssuerRules,
    claims: &'a Claims,
) -> Result<Option<Vec<Target<'a>>>> {
    let events = claims
        .get("events")
        .and_then(Claim::object)
        .ok_or_else(|| Error::invalid("the token has no `events`"))?;
    let plainly = Target::of(claims.text("sid"), claims.text("sub").map(User::Sub));
    if signal == Signal::Logout {
        require(
            events.get(LOGOUT).is_some() && claims.get("nonce").is_none(),
            "this is not a logout token",
        )?;
        return Ok(Some(plainly.into_iter().collect()));
    }
    let event = |name| events.get(name).and_then(Claim::object);
    let changed = event(CREDENTIAL_CHANGE);
    let Some(event) = changed.or(event(SESSION_REVOKED)) else { return Ok(None) };
    let named = match claims.get("sub_id").or(event.get("subject")).and_then(Claim::object) {
        Some(identifier) => from_subject_identifier(identifier, issuer),
        None => plainly.into_iter().collect(),
    };
    // A changed credential concerns every session.
    let widened = named.into_iter().map(|target| match target {
        Target::Session(_, Some(user)) if changed.is_some() => Target::User(user),
        other => other,
    });
    Ok(Some(widened.collect()))
}
