//! A trusted issuer's word that a session has ended or a credential has changed: OpenID
//! back-channel logout tokens, and CAEP security event tokens.

use std::time::Duration;

use serde_json::{Value, json};

use super::error::require;
use super::session::{Session, SessionData};
use super::warrant::{self, WarrantName};
use super::{Error, Result, TxContext, lease};
use crate::jwt::{Issuer, IssuerRules, time_claim};
use crate::policy::claim::{Claim, ClaimPath, Claims};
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

/// Whose tokens are to end.
#[derive(Clone, Copy)]
enum Target<'a> {
    /// All that were issued before the signal.
    User(User<'a>),
    /// With its user's earlier tokens that don't say which session they are from.
    Session(&'a str, Option<User<'a>>),
    Token(&'a str),
}

#[derive(Clone, Copy)]
enum User<'a> {
    Sub(&'a str),
    Email(&'a str),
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
        Some(identifier) => identified(identifier, issuer),
        None => plainly.into_iter().collect(),
    };
    // A changed credential concerns every session.
    let widened = named.into_iter().map(|target| match target {
        Target::Session(_, Some(user)) if changed.is_some() => Target::User(user),
        other => other,
    });
    Ok(Some(widened.collect()))
}

/// What a subject identifier (RFC 9493), or a complex subject made of them, stands for. One of
/// another issuer's stands for nobody, and those beside it still count.
fn identified<'a>(identifier: &'a Claims, issuer: &IssuerRules) -> Vec<Target<'a>> {
    if identifier.text("iss").is_some_and(|named| !issuer.is_named(named)) {
        return Vec::new();
    }
    let user = |user: Option<User<'a>>| user.map(Target::User).into_iter().collect();
    match identifier.text("format").or(identifier.text("subject_type")) {
        Some("iss_sub" | "iss-sub") => user(identifier.text("sub").map(User::Sub)),
        Some("email") => user(identifier.text("email").map(User::Email)),
        Some("jwt_id") => identifier.text("jti").map(Target::Token).into_iter().collect(),
        // Transmitters name both users and sessions this way.
        Some("opaque") => {
            let both = |id| [Target::User(User::Sub(id)), Target::Session(id, None)];
            identifier.text("id").into_iter().flat_map(both).collect()
        }
        Some("aliases") => {
            let aliases = identifier.get("identifiers").into_iter().flat_map(Claim::items);
            aliases.filter_map(Claim::object).flat_map(|alias| identified(alias, issuer)).collect()
        }
        _ => {
            let part = |name| identifier.get(name).and_then(Claim::object);
            let session =
                part("session").and_then(|session| session.text("id").or(session.text("sub")));
            let named = part("user").map(|user| identified(user, issuer));
            let users = named.into_iter().flatten().filter_map(|target| match target {
                Target::User(user) => Target::of(session, Some(user)),
                _ => None,
            });
            let targets: Vec<_> = users.collect();
            if targets.is_empty() {
                Target::of(session, None).into_iter().collect()
            } else {
                targets
            }
        }
    }
}

impl<'a> Target<'a> {
    fn of(session: Option<&'a str>, user: Option<User<'a>>) -> Option<Self> {
        session.map(|session| Self::Session(session, user)).or(user.map(Self::User))
    }

    /// Alternatives for a warrant's `match`.
    fn matchers(self, issuer: &IssuerRules, before: Time) -> Vec<Value> {
        let earlier = |user| match user {
            User::Sub(sub) if reads_sub(issuer) => json!({"subject": sub, "issued_before": before}),
            User::Sub(sub) => json!({"claims": {"sub": sub}, "issued_before": before}),
            User::Email(email) => {
                json!({"claims": {issuer.claims.email.to_string(): email}, "issued_before": before})
            }
        };
        // The issuer's rules may read these from other claims, and a signal may mean either.
        let either = |field: &str, read_from: &ClaimPath, claim: &str, id: &str| {
            let literal =
                (*read_from != ClaimPath::new(claim)).then(|| json!({"claims": {claim: id}}));
            [json!({field: id})].into_iter().chain(literal)
        };
        match self {
            Self::User(user) => vec![earlier(user)],
            Self::Session(session, user) => {
                let unnamed = user.map(earlier).map(|mut matcher| {
                    matcher["without_claim"] = issuer.claims.session.to_string().into();
                    matcher
                });
                either("session", &issuer.claims.session, "sid", session).chain(unnamed).collect()
            }
            Self::Token(id) => either("token_id", &issuer.claims.token_id, "jti", id).collect(),
        }
    }

    /// Goes by when the outside token was issued: it may have been exchanged while the signal was
    /// on its way.
    fn covers(self, session: &SessionData, before: Time) -> bool {
        let Some(token) = &session.exchanged_for else { return false };
        let earlier = |user| {
            token.issued_at < before.seconds()
                && match user {
                    User::Sub(sub) => token.sub.as_deref() == Some(sub),
                    User::Email(email) => {
                        session.claims.get("email").is_some_and(|own| own == email)
                    }
                }
        };
        let among =
            |ids: [&Option<String>; 2], id| ids.iter().any(|own| own.as_deref() == Some(id));
        match self {
            Self::Session(id, user) => {
                among([&token.session, &token.sid], id)
                    || (token.session.is_none() && user.is_some_and(earlier))
            }
            Self::User(user) => earlier(user),
            Self::Token(id) => among([&token.token_id, &token.jti], id),
        }
    }
}

/// A signal names users by `sub`, which need not be the claim that subjects are read from.
fn reads_sub(issuer: &IssuerRules) -> bool {
    issuer.claims.subject == ClaimPath::new("sub")
}
