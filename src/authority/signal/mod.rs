//! Acts on a provider's signal that a session has ended, or that an account is no longer safe. A
//! signal is an OpenID back-channel logout token, or a security event token with CAEP or RISC
//! events.
//!
//! `sender` finds who may have signed the signal, `event` says what each event ends, `subject`
//! reads whom the event names, and `target` turns that into a warrant's `match`. An event then has
//! two effects. The warrant stops the provider's own tokens at the gates, and everything that the
//! authority derived from those tokens ends.
//!
//! Invariants:
//!
//! - A sender can end only the tokens of the issuers that it speaks for, and what came from them.
//! - An event ends only tokens that were issued up to the second in which it happened, so the user
//!   can log in again.
//! - Each event is handled by itself, and leaves a line in the audit log whether it ends anything
//!   or not. A signal is acknowledged only if every event that should end something did.
//! - Derived tokens end even if there is no room for the warrant, or the warrant would have
//!   expired.

mod event;
mod sender;
mod subject;
mod target;

use std::time::Duration;

use serde_json::value::to_raw_value;
use serde_json::{Value, json};

use self::event::{Event, Extent, LOGOUT};
pub use self::sender::Sender;
use self::sender::TokenIssuer;
use self::subject::Subject;
use self::target::Target;
use super::error::require;
use super::lineage::{Ending, Matcher};
use super::warrant::WarrantName;
use super::warrant::quota::{self, LimitedWarrant, Outcome, Quota};
use super::{Authority, Error, Result, TxContext};
use crate::api_types::feed::IssuedWarrant;
use crate::jwt::time_claim;
use crate::policy::claim::{Claim, Claims};
use crate::policy::excerpt;
use crate::policy::time::Time;
use crate::telemetry::audit::loggable;

/// The number of hex digits from the hash that go into the id of a signal's warrant.
const ID_DIGITS: usize = 24;
/// The most bytes of a text from a signal that go into the log.
const MAX_LOGGED_BYTES: usize = 200;

const NO_SUBJECT: &str =
    "the token names no subject or session of its issuer's, in a format that is supported";
const NO_ROOM: &str = "the limit `authority.receivers.max_warrants` is reached, so the tokens that \
    came from the provider's have ended, but gates still accept the provider's own";

/// The protocol that a signal arrived by.
#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    Logout,
    SecurityEvent,
}

impl Signal {
    /// Returns the error code for a refused signal. RFC 8935 has a code for each cause, which is
    /// `set_code`. Back-channel logout has one code for all causes.
    pub fn code(self, set_code: &'static str) -> &'static str {
        match self {
            Self::SecurityEvent => set_code,
            Self::Logout => "invalid_request",
        }
    }
}

/// A signal that has passed every check.
struct Received<'a> {
    claims: &'a Claims,
    sent_at: Time,
    /// The issuers whose tokens the signal may end.
    issuers: Vec<&'a TokenIssuer>,
    authority: &'a Authority,
}

/// Acts on a signal. The caller must have verified that each of `senders` signed `claims`.
pub fn receive(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    signal: Signal,
    senders: &[Sender],
    claims: &Claims,
) -> Result<()> {
    let mut issuers: Vec<&TokenIssuer> = Vec::new();
    for issuer in senders.iter().flat_map(|sender| &sender.speaks_for) {
        if !issuers.iter().any(|known| known.rules.names == issuer.rules.names) {
            issuers.push(issuer);
        }
    }
    check_audience(ctx, signal, &issuers, claims)?;
    let Some((_jti, sent_at)) = claims.text("jti").zip(time_claim(claims, "iat")?) else {
        return Err(Error::invalid("the token needs `jti` and `iat`"));
    };
    let leeway = senders.iter().map(|sender| sender.signer.rules.leeway).max().unwrap_or_default();
    check_validity(ctx, leeway, claims, sent_at)?;
    let events = claims
        .get("events")
        .and_then(Claim::object)
        .ok_or_else(|| Error::invalid("the token has no `events`"))?;
    if signal == Signal::Logout {
        let is_logout_token = events.get(LOGOUT).is_some() && claims.get("nonce").is_none();
        require(is_logout_token, "this is not a logout token")?;
    }

    let received = Received { claims, sent_at, issuers, authority };
    let mut refusals = Vec::new();
    for event in Event::all_in(events) {
        match event.extent() {
            Ok(extent) => refusals.extend(received.apply(ctx, event, extent)?),
            Err(why) => received.log_ignored(ctx, event, why),
        }
    }
    // A sender tries again after an outage, and not after a bad request. So the outage is reported.
    let Some(refusal) =
        refusals.into_iter().max_by_key(|error| matches!(error, Error::Unavailable(_)))
    else {
        return Ok(());
    };
    ctx.commit_on_error();
    Err(refusal)
}

impl Received<'_> {
    /// Ends what one event names. Returns a refusal for each part of that which was not done.
    fn apply(
        &self,
        ctx: &mut TxContext<'_, '_>,
        event: Event<'_>,
        extent: Extent,
    ) -> Result<Vec<Error>> {
        let own_issuer = &self.authority.startup.issuer;
        let mut targets = Vec::new();
        for &issuer in &self.issuers {
            let subject = Subject::of(event, extent, self.claims, issuer);
            targets.extend(subject.map(|subject| Target { subject, extent, issuer, own_issuer }));
        }
        if targets.is_empty() {
            return Ok(match extent {
                Extent::Named | Extent::Account => {
                    self.log_ignored(ctx, event, NO_SUBJECT);
                    vec![Error::invalid(NO_SUBJECT)]
                }
                // Such an event is about a provider's refresh token, which Bailiff never sees.
                Extent::Token => {
                    self.log_ignored(ctx, event, "it does not name its token by a `jti`");
                    Vec::new()
                }
            });
        }
        let mut refusals = Vec::new();
        for target in &targets {
            refusals.extend(self.end(ctx, event, target)?);
        }
        Ok(refusals)
    }

    /// Ends one issuer's tokens and what was derived from them. Returns a refusal if it could not.
    fn end(
        &self,
        ctx: &mut TxContext<'_, '_>,
        event: Event<'_>,
        target: &Target<'_>,
    ) -> Result<Option<Error>> {
        let cutoff = event.cutoff(self.claims, self.sent_at);
        let matcher = target.matcher(cutoff);
        if let Err(refusal) = target::predicate(&matcher) {
            self.log_ignored(ctx, event, "a warrant can't name its subject");
            return Ok(Some(refusal));
        }

        let TokenIssuer { rules, sender_names, .. } = target.issuer;
        // One user's logouts must not take the room that a disabled account needs.
        let quota = Quota {
            key: json!(["signal", sender_names, rules.names, target.is_one_login()]),
            max_warrants: ctx.rules.receivers.max_warrants,
            ttl: ctx.rules.receivers.warrant_ttl,
        };
        // The hash leaves the event's time out, so all events about one target share a warrant.
        let timeless = json!([quota.key, target.matcher(Time::from_seconds(0))]);
        let id =
            format!("signal-{}", &ctx.keyring.hash("signal", &timeless.to_string())[..ID_DIGITS]);
        let warrant = LimitedWarrant {
            id: &id,
            by: self.claims.text("iss").unwrap_or_default(),
            caused_at: cutoff,
            definition: json!({"reason": event.reason(), "match": matcher}),
        };
        let outcome = quota::issue(ctx, &quota, warrant)?;
        // While the warrant has been in force, nothing can have been derived from these tokens.
        if outcome != Outcome::AlreadyInForce {
            let definition = to_raw_value(&json!({"id": id, "match": matcher}));
            let name = WarrantName { tenant: None, id: &id };
            let warrant = IssuedWarrant::new(name, definition.map_err(Error::broken)?, ctx.now);
            let tokens = Matcher::OutsideToken(warrant);
            let ending = Ending::of_matching(ctx, self.authority, &target.names(), tokens);
            ending.finish(ctx, json!({"why": "ended at the provider"}))?;
        }

        let mut details = self.details(event);
        details["issuer"] = json!(rules.names.first());
        details["outcome"] = json!(outcome);
        if !target.subject.unjudged.is_empty() {
            details["unjudged"] = target.subject.unjudged.iter().copied().map(logged).collect();
        }
        match outcome {
            Outcome::Issued | Outcome::AlreadyInForce => details["warrant"] = id.into(),
            Outcome::Expired => {}
            Outcome::NoRoom => {
                details["match"] = matcher;
                ctx.event("signal_incomplete", details)?;
                return Ok(Some(Error::Unavailable(NO_ROOM)));
            }
        }
        ctx.audit_only("signal_applied", details);
        Ok(None)
    }

    /// The line goes only to the audit log. Anyone who has seen a signal can send it again, and
    /// must not be able to push other events out of the store's log.
    fn log_ignored(&self, ctx: &mut TxContext<'_, '_>, event: Event<'_>, why: &str) {
        let mut details = self.details(event);
        details["why"] = why.into();
        // A verification has the `state` that the operator chose, and a stream's update a `status`.
        for member in ["state", "status"] {
            if let Some(text) = event.text(member) {
                details[member] = logged(text).into();
            }
        }
        ctx.audit_only("signal_ignored", details);
    }

    fn details(&self, event: Event<'_>) -> Value {
        json!({
            "sender": self.claims.text("iss"),
            "signal_id": self.claims.text("jti").map(logged),
            "type": logged(event.uri),
        })
    }
}

fn logged(text: &str) -> String {
    excerpt(&loggable(text), MAX_LOGGED_BYTES).to_string()
}

/// A signal must be addressed to the receivers' audiences, or to those of the tokens that it ends.
fn check_audience(
    ctx: &TxContext<'_, '_>,
    signal: Signal,
    issuers: &[&TokenIssuer],
    claims: &Claims,
) -> Result<()> {
    let of_issuers = issuers.iter().filter_map(|issuer| issuer.rules.audiences.as_ref());
    let mut accepted = of_issuers.chain([&ctx.rules.receivers.audiences]);
    let addressed_to: Vec<_> = claims.get("aud").into_iter().flat_map(Claim::values).collect();
    if accepted.any(|audiences| addressed_to.iter().any(|audience| audiences.contains(audience))) {
        return Ok(());
    }
    let cause = "the token's audience is not in `authority.receivers.audiences`";
    Err(Error::OAuth(signal.code("invalid_audience"), cause.into()))
}

fn check_validity(
    ctx: &TxContext<'_, '_>,
    leeway: Duration,
    claims: &Claims,
    sent_at: Time,
) -> Result<()> {
    let has_expired =
        time_claim(claims, "exp")?.is_some_and(|expires| expires.plus(leeway) <= ctx.now);
    let starts = time_claim(claims, "nbf")?.map_or(sent_at, |not_before| not_before.max(sent_at));
    require(
        !has_expired && starts <= ctx.now.plus(leeway),
        "the token has expired, or is from the future",
    )
}
