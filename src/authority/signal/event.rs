//! Reads the events in a signal: what each type of event ends, and when the event happened.

use std::time::Duration;

use crate::policy::claim::{Claim, Claims};
use crate::policy::time::Time;

/// The event of OpenID Connect Back-Channel Logout.
pub(super) const LOGOUT: &str = "http://schemas.openid.net/event/backchannel-logout";
/// The other event types start with this, after the scheme. Drafts had `http` for `https`.
const SECEVENT: &str = "schemas.openid.net/secevent/";

/// A timestamp from this value on is in milliseconds. In seconds, it would be after the year 5000.
const FIRST_IN_MILLISECONDS: f64 = 1e11;
/// A timestamp below this value is from before 2001. It stands for "not set", and is no real time.
const FIRST_IN_SECONDS: f64 = 1e9;

/// One member of a signal's `events`.
#[derive(Clone, Copy)]
pub(super) struct Event<'a> {
    pub uri: &'a str,
    pub payload: Option<&'a Claims>,
}

/// How much of what its subject names an event ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Extent {
    /// Exactly what the subject names.
    Named,
    /// All sessions of the user, even if the subject also names the session that caused the event.
    Account,
    /// One token, and never its user's other tokens.
    Token,
}

impl<'a> Event<'a> {
    pub fn all_in(events: &'a Claims) -> impl Iterator<Item = Self> {
        events.names().map(|uri| Self { uri, payload: events.get(uri).and_then(Claim::object) })
    }

    /// Returns what the event ends, or why it ends nothing.
    pub fn extent(self) -> Result<Extent, &'static str> {
        if self.uri == LOGOUT {
            return Ok(Extent::Named);
        }
        match self.profile_and_name() {
            Some(("caep", "session-revoked")) => Ok(Extent::Named),
            Some(("caep", "credential-change")) if self.text("change_type") == Some("create") => {
                Err("a credential was added, and the earlier logins are still good")
            }
            Some(
                ("caep", "credential-change" | "credential-compromise")
                | ("oauth", "tokens-revoked")
                | (
                    "risc",
                    "sessions-revoked"
                    | "account-disabled"
                    | "account-purged"
                    | "account-deleted"
                    | "account-credential-change-required"
                    | "credential-compromise",
                ),
            ) => Ok(Extent::Account),
            Some(("oauth", "token-revoked")) => Ok(Extent::Token),
            Some(("ssf" | "sse" | "risc", "verification")) => Err("it only tests the stream"),
            Some(_) | None => Err("this type of event ends no access"),
        }
    }

    /// The event ends the tokens that were issued before this time.
    ///
    /// A timestamp that is later than the signal, or that can't be read, yields to `sent_at`.
    pub fn cutoff(self, signal: &Claims, sent_at: Time) -> Time {
        let timestamp = self.text("event_timestamp").or(signal.text("toe"));
        let happened_at = timestamp.and_then(parse_timestamp).map_or(sent_at, |at| at.min(sent_at));
        // A token's `iat` has whole seconds, and tokens from earlier in that second must end too.
        Time::from_seconds(happened_at.seconds()).plus(Duration::from_secs(1))
    }

    /// The `reason` of the event's warrant.
    pub fn reason(self) -> String {
        match self.profile_and_name() {
            Some((_profile, name)) => format!("a security event at the provider: {name}"),
            None => "logged out at the provider".into(),
        }
    }

    pub fn text(self, member: &str) -> Option<&'a str> {
        self.payload?.text(member)
    }

    /// Splits a type such as `https://schemas.openid.net/secevent/risc/event-type/account-purged`.
    fn profile_and_name(self) -> Option<(&'a str, &'a str)> {
        let address = self.uri.strip_prefix("https://").or(self.uri.strip_prefix("http://"))?;
        address.strip_prefix(SECEVENT)?.trim_end_matches('/').split_once("/event-type/")
    }
}

/// CAEP counts in seconds, and Okta counts in milliseconds.
fn parse_timestamp(text: &str) -> Option<Time> {
    let number = text.parse::<f64>().ok().filter(|number| number.is_finite())?;
    let seconds = if number >= FIRST_IN_MILLISECONDS { number / 1000.0 } else { number };
    (seconds >= FIRST_IN_SECONDS).then(|| Time::from_fractional_seconds(seconds))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cutoff_follows_the_event_and_never_passes_the_signal() {
        const SENT: i64 = 1_700_000_000;
        for (timestamp, seconds) in [
            ("1699999832", SENT - 168),
            ("1699999832.9", SENT - 168),
            ("1699999832643", SENT - 168),
            ("\"1699999832\"", SENT - 168),
            ("1700000500", SENT),
            ("1700000500000", SENT),
            ("1699999832000000", SENT),
            ("1e999", SENT),
            ("0", SENT),
            ("-5", SENT),
            ("200000000000", SENT),
            ("\"NaN\"", SENT),
            ("\"yesterday\"", SENT),
            ("{}", SENT),
            ("null", SENT),
        ] {
            let json = format!(r#"{{"event_timestamp": {timestamp}}}"#);
            let payload = Claims::parse(json.as_bytes()).unwrap();
            let event = Event { uri: LOGOUT, payload: Some(&payload) };
            let cutoff = event.cutoff(&Claims::default(), Time::from_seconds(SENT));
            assert_eq!(cutoff, Time::from_seconds(seconds + 1), "{timestamp}");
        }
    }
}
