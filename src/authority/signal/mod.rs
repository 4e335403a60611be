//! Acts on a trusted issuer's signal that a session has ended or a credential has changed. A signal
//! is an OpenID back-channel logout token, or a CAEP security event token.
//!
//! A signal has two effects. A warrant stops the issuer's own tokens at the gates, and the sessions
//! that were opened in exchange for those tokens are revoked.
//!
//! Invariants:
//! - An issuer can end only its own tokens, and the sessions that came from them.
//! - A signal about a user ends only tokens that were issued up to the second of its `iat`, so the
//!   user can log in again.
//! - The warrant's id is a hash of the signal's `iss` and `jti`. While that warrant exists, a
//!   repeat of the signal changes nothing.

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
/// The number of hex digits from the hash that go into the id of a signal's warrant.
const ID_DIGITS: usize = 24;

/// The protocol that a signal arrived by.
#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    Logout,
    Caep,
}

impl Signal {
    /// Returns the error code for a refused signal. RFC 8935 has a code for each cause, which is
    /// `caep_code`. Back-channel logout has one code for all causes.
    pub fn code(self, caep_code: &'static str) -> &'static str {
        match self {
            Self::Caep => caep_code,
            Self::Logout => "invalid_request",
        }
    }

    fn warrant_reason(self) -> &'static str {
        match self {
            Self::Logout => "logged out at the provider",
            Self::Caep => "a security event at the provider",
        }
    }
}

/// Acts on a signal. The caller must have verified that `issuer` signed `claims`.
pub fn receive(
    ctx: &mut TxContext<'_, '_>,
    signal: Signal,
    issuer: &Issuer,
    claims: &Claims,
) -> Result<()> {
    let rules = &issuer.rules;
    check_audience(ctx, signal, rules, claims)?;
    let Some((jti, sent_at)) = claims.text("jti").zip(time_claim(claims, "iat")?) else {
        return Err(Error::invalid("the token needs `jti` and `iat`"));
    };
    check_validity(ctx, rules, claims, sent_at)?;
    let Some(targets) = targets(signal, rules, claims)? else { return Ok(()) };
    require(
        !targets.is_empty(),
        "the token names no subject or session of its issuer's, in a format that is supported",
    )?;

    let issuer_name = claims.text("iss").unwrap_or_default();
    let hash = ctx.keyring.hash("signal", &json!([issuer_name, jti]).to_string());
    let warrant_id = format!("signal-{}", &hash[..ID_DIGITS]);
    if warrant::find(ctx, WarrantName { tenant: None, id: &warrant_id })?.is_some() {
        return Ok(());
    }

    // `iat` has whole seconds, and tokens from earlier in that second must end too.
    let before = Time::from_seconds(sent_at.seconds()).plus(Duration::from_secs(1));
    let expires = before.plus(ctx.rules.receivers.warrant_ttl);
    if expires > ctx.now {
        let matchers: Vec<_> =
            targets.iter().flat_map(|target| target.matchers(rules, before)).collect();
        let definition = json!({
            "reason": signal.warrant_reason(),
            "expires": expires,
            "match": {"issuer": rules.names, "any": matchers},
        });
        warrant::issue_automatic(ctx, issuer_name, &warrant_id, definition)?;
    }
    for target in targets {
        end_exchanged_sessions(ctx, rules, target, before)?;
    }
    Ok(())
}

/// A signal must be addressed to the receivers' audiences, or to those of the issuer's own tokens.
fn check_audience(
    ctx: &TxContext<'_, '_>,
    signal: Signal,
    issuer: &IssuerRules,
    claims: &Claims,
) -> Result<()> {
    let is_accepted = |audience| {
        ctx.rules.receivers.audiences.contains(audience)
            || issuer.audiences.as_ref().is_some_and(|own| own.contains(audience))
    };
    if claims.get("aud").into_iter().flat_map(Claim::values).any(is_accepted) {
        return Ok(());
    }
    let cause = "the token's audience is not in `authority.receivers.audiences`";
    Err(Error::OAuth(signal.code("invalid_audience"), cause.into()))
}

fn check_validity(
    ctx: &TxContext<'_, '_>,
    issuer: &IssuerRules,
    claims: &Claims,
    sent_at: Time,
) -> Result<()> {
    let has_expired =
        time_claim(claims, "exp")?.is_some_and(|expires| expires.plus(issuer.leeway) <= ctx.now);
    let starts = time_claim(claims, "nbf")?.map_or(sent_at, |not_before| not_before.max(sent_at));
    require(
        !has_expired && starts <= ctx.now.plus(issuer.leeway),
        "the token has expired, or is from the future",
    )
}

/// Returns the tokens that a signal is about, or `None` for a type of event that ends nothing.
fn targets<'a>(
    signal: Signal,
    issuer: &IssuerRules,
    claims: &'a Claims,
) -> Result<Option<Vec<Target<'a>>>> {
    let events = claims
        .get("events")
        .and_then(Claim::object)
        .ok_or_else(|| Error::invalid("the token has no `events`"))?;
    let top_level_target = Target::of(claims.text("sid"), claims.text("sub").map(User::Sub));
    match signal {
        Signal::Logout => {
            require(
                events.get(LOGOUT).is_some() && claims.get("nonce").is_none(),
                "this is not a logout token",
            )?;
            Ok(Some(top_level_target.into_iter().collect()))
        }
        Signal::Caep => {
            let event_of = |name| events.get(name).and_then(Claim::object);
            let credential_change = event_of(CREDENTIAL_CHANGE);
            let Some(event) = credential_change.or(event_of(SESSION_REVOKED)) else {
                return Ok(None);
            };
            let identifier = claims.get("sub_id").or(event.get("subject")).and_then(Claim::object);
            let mut targets = match identifier {
                Some(identifier) => from_subject_identifier(identifier, issuer),
                None => top_level_target.into_iter().collect(),
            };
            // A changed credential concerns all of the user's sessions.
            if credential_change.is_some() {
                for target in &mut targets {
                    if let Some(user) = target.user() {
                        *target = Target::User(user);
                    }
                }
            }
            Ok(Some(targets))
        }
    }
}

/// Revokes the sessions that were opened in exchange for the tokens of `target`.
fn end_exchanged_sessions(
    ctx: &mut TxContext<'_, '_>,
    issuer: &IssuerRules,
    target: Target<'_>,
    before: Time,
) -> Result<()> {
    for origin in issuer.names.iter() {
        // The store can find sessions by their subject. For any other target, all of the issuer's
        // sessions are read.
        let filter = match target.user() {
            Some(User::Sub(subject)) if reads_sub(issuer) => {
                LeaseFilter::SubjectAtOrigin { subject, origin }
            }
            Some(User::Sub(_) | User::Email(_)) | None => LeaseFilter::Origin(origin),
        };
        let rows = ctx.tx.leases(filter, "", i64::MAX)?;
        for row in rows.into_iter().filter(|row| row.kind == LeaseKind::Session) {
            let session = Session::read(row)?;
            if target.covers(&session.data, before) {
                lease::revoke(ctx, &session.row, "ended at the provider")?;
            }
        }
    }
    Ok(())
}
