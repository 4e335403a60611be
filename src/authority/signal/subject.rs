//! Reads whom an event is about: a subject identifier (RFC 9493), or a complex subject (Shared
//! Signals Framework).
//!
//! Every member of a complex subject narrows it. A token does not say which device or group it
//! belongs to, so such a member can't be judged. The event then ends what the other members name,
//! and the member is reported. That never goes as far as a whole tenant.

use std::collections::BTreeSet;

use super::event::{Event, Extent, LOGOUT};
use super::sender::TokenIssuer;
use crate::policy::claim::{Claim, Claims};

/// Keycloak gives this as the session's id when an administrator ends all of a user's sessions.
const ALL_SESSIONS: &str = "ALL";

/// The names that an event has for some tokens of one issuer. The values in a set are aliases of
/// each other. An empty set means that the event does not say.
#[derive(Default)]
pub(super) struct Subject<'a> {
    pub subs: BTreeSet<&'a str>,
    pub emails: BTreeSet<&'a str>,
    pub sessions: BTreeSet<&'a str>,
    pub tenants: BTreeSet<&'a str>,
    pub token_ids: BTreeSet<&'a str>,
    /// Ids that stand for a user or for a session. Transmitters name both in this way.
    pub opaque_ids: BTreeSet<&'a str>,
    /// The members of a complex subject that can't be compared with a token.
    pub unjudged: Vec<&'a str>,
}

impl<'a> Subject<'a> {
    /// Returns `None` if the event names none of `issuer`'s tokens in a format that is supported.
    pub fn of(
        event: Event<'a>,
        extent: Extent,
        signal: &'a Claims,
        issuer: &TokenIssuer,
    ) -> Option<Self> {
        // Before CAEP 1.0, the subject was inside the event. Okta and Google still put it there.
        let inner = event.payload.and_then(|payload| payload.get("subject"));
        let mut identifiers = [signal.get("sub_id"), inner]
            .into_iter()
            .flatten()
            .filter_map(Claim::object)
            .peekable();
        if event.uri == LOGOUT || identifiers.peek().is_none() {
            let subject = Self {
                subs: value(signal, "sub").into_iter().collect(),
                sessions: value(signal, "sid").into_iter().collect(),
                ..Self::default()
            };
            return subject.limited_to(extent);
        }
        identifiers.find_map(|identifier| {
            let mut subject = Self::default();
            subject.add_identifier(identifier, issuer);
            subject.limited_to(extent)
        })
    }

    pub fn names_a_user(&self) -> bool {
        !self.subs.is_empty() || !self.emails.is_empty()
    }

    /// Whether the subject has nothing but, perhaps, a tenant.
    pub fn names_nobody(&self) -> bool {
        !self.names_a_user()
            && self.sessions.is_empty()
            && self.token_ids.is_empty()
            && self.opaque_ids.is_empty()
    }

    fn limited_to(mut self, extent: Extent) -> Option<Self> {
        match extent {
            Extent::Named => {}
            Extent::Account => {
                if self.names_a_user() {
                    self.sessions.clear();
                }
            }
            Extent::Token => self = Self { token_ids: self.token_ids, ..Self::default() },
        }
        let is_whole_tenant = !self.tenants.is_empty() && self.unjudged.is_empty();
        (!self.names_nobody() || is_whole_tenant).then_some(self)
    }

    /// An identifier from another issuer stands for nobody. Its aliases still count.
    fn add_identifier(&mut self, identifier: &'a Claims, issuer: &TokenIssuer) {
        for alias in aliases(identifier, issuer) {
            match format(alias) {
                Some("iss_sub" | "iss-sub") => self.subs.extend(value(alias, "sub")),
                Some("email") => self.emails.extend(value(alias, "email")),
                // An address can pass to another user, so it counts only if there is no `sub`.
                Some("id_token_claims" | "id-token-claims") => match value(alias, "sub") {
                    Some(sub) => self.subs.extend([sub]),
                    None => self.emails.extend(value(alias, "email")),
                },
                Some("jwt_id" | "jwt-id") => self.token_ids.extend(value(alias, "jti")),
                Some("opaque") => self.opaque_ids.extend(value(alias, "id")),
                // Drafts gave a complex subject no format, or formats such as `user-device`.
                Some(_) | None if is_complex(alias) => self.add_members(alias, issuer),
                Some(_) | None => {}
            }
        }
    }

    fn add_members(&mut self, complex: &'a Claims, issuer: &TokenIssuer) {
        for name in complex.names() {
            let Some(member) = complex.get(name) else { continue };
            let is_judged = match (name, member.object()) {
                ("format" | "subject_type" | "iss", _) => true,
                ("user", Some(user)) => self.add_user(user, issuer),
                ("session", Some(session)) => add_ids(&mut self.sessions, session, issuer),
                ("tenant", Some(tenant)) => add_ids(&mut self.tenants, tenant, issuer),
                _ => false,
            };
            if !is_judged {
                self.unjudged.push(name);
            }
        }
        if self.names_a_user() && self.sessions.contains(ALL_SESSIONS) {
            self.sessions.clear();
        }
    }

    /// Returns whether the identifier names a user.
    fn add_user(&mut self, identifier: &'a Claims, issuer: &TokenIssuer) -> bool {
        let mut user = Self::default();
        user.add_identifier(identifier, issuer);
        user.subs.append(&mut user.opaque_ids);
        let names_a_user = user.names_a_user();
        self.subs.append(&mut user.subs);
        self.emails.append(&mut user.emails);
        names_a_user
    }
}

/// Adds the ids of a session or of a tenant to `ids`. Returns whether there are any.
fn add_ids<'a>(ids: &mut BTreeSet<&'a str>, identifier: &'a Claims, issuer: &TokenIssuer) -> bool {
    for alias in aliases(identifier, issuer) {
        ids.extend(value(alias, "id").or(value(alias, "sub")));
    }
    !ids.is_empty()
}

/// Returns the identifier itself, or the identifiers in its list, without those of other issuers.
fn aliases<'a>(identifier: &'a Claims, issuer: &TokenIssuer) -> Vec<&'a Claims> {
    if identifier.text("iss").is_some_and(|iss| !issuer.is_meant_by(iss)) {
        return Vec::new();
    }
    if format(identifier) != Some("aliases") {
        return vec![identifier];
    }
    let listed = identifier.get("identifiers").into_iter().flat_map(Claim::items);
    listed.filter_map(Claim::object).flat_map(|alias| aliases(alias, issuer)).collect()
}

/// Google and the drafts write `subject_type` for `format`.
fn format(identifier: &Claims) -> Option<&str> {
    identifier.text("format").or(identifier.text("subject_type"))
}

fn is_complex(identifier: &Claims) -> bool {
    ["user", "session", "tenant"].iter().any(|member| identifier.get(member).is_some())
}

/// A blank value names nothing.
fn value<'a>(claims: &'a Claims, name: &str) -> Option<&'a str> {
    claims.text(name).filter(|text| !text.trim().is_empty())
}
