//! The tokens that a signal is about.
//!
//! A [`Target`] is matched in two ways, which must agree. [`Target::matchers`] describes the tokens
//! to gates, and [`Target::covers`] finds the sessions that were opened with them.

use serde_json::{Value, json};

use crate::authority::session::SessionData;
use crate::jwt::IssuerRules;
use crate::policy::claim::{Claim, ClaimPath, Claims};
use crate::policy::time::Time;

/// A set of one issuer's tokens.
#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    /// The user's tokens that were issued before the signal.
    User(User<'a>),
    /// The tokens of this session. If the user is known, this includes the user's earlier tokens
    /// that name no session.
    Session(&'a str, Option<User<'a>>),
    /// The token with this id.
    Token(&'a str),
}

/// The way in which a signal names a user.
#[derive(Clone, Copy)]
pub(super) enum User<'a> {
    Sub(&'a str),
    Email(&'a str),
}

impl<'a> Target<'a> {
    /// Returns the narrowest target for what a signal names.
    pub fn of(session: Option<&'a str>, user: Option<User<'a>>) -> Option<Self> {
        match session {
            Some(session) => Some(Self::Session(session, user)),
            None => user.map(Self::User),
        }
    }

    pub fn user(self) -> Option<User<'a>> {
        match self {
            Self::User(user) => Some(user),
            Self::Session(_, user) => user,
            Self::Token(_) => None,
        }
    }

    /// Returns the alternatives for the `any` of a warrant that matches these tokens.
    pub fn matchers(self, issuer: &IssuerRules, before: Time) -> Vec<Value> {
        match self {
            Self::User(user) => vec![user.matcher(issuer, before)],
            Self::Session(id, user) => {
                let mut matchers = id_matchers("session", &issuer.claims.session, "sid", id);
                if let Some(user) = user {
                    let mut matcher = user.matcher(issuer, before);
                    matcher["without_claim"] = issuer.claims.session.to_string().into();
                    matchers.push(matcher);
                }
                matchers
            }
            Self::Token(id) => id_matchers("token_id", &issuer.claims.token_id, "jti", id),
        }
    }

    /// Whether `session` was opened in exchange for one of these tokens.
    ///
    /// `before` is compared with the outside token's time of issue, and not with the session's. The
    /// token may have been exchanged while the signal was on its way.
    pub fn covers(self, session: &SessionData, before: Time) -> bool {
        let Some(token) = &session.exchanged_for else { return false };
        let is_earlier_token_of = |user| {
            let is_same_user = match user {
                User::Sub(sub) => token.sub.as_deref() == Some(sub),
                User::Email(email) => session.claims.get("email").is_some_and(|own| own == email),
            };
            is_same_user && token.issued_at < before.seconds()
        };
        match self {
            Self::User(user) => is_earlier_token_of(user),
            Self::Session(id, user) => {
                token.session.as_deref() == Some(id)
                    || token.sid.as_deref() == Some(id)
                    || (token.session.is_none() && user.is_some_and(is_earlier_token_of))
            }
            Self::Token(id) => {
                token.token_id.as_deref() == Some(id) || token.jti.as_deref() == Some(id)
            }
        }
    }
}

impl User<'_> {
    /// Returns a warrant's conditions for this user's tokens from before `before`.
    fn matcher(self, issuer: &IssuerRules, before: Time) -> Value {
        match self {
            Self::Sub(sub) if reads_sub(issuer) => json!({"subject": sub, "issued_before": before}),
            Self::Sub(sub) => json!({"claims": {"sub": sub}, "issued_before": before}),
            Self::Email(email) => {
                json!({"claims": {issuer.claims.email.to_string(): email}, "issued_before": before})
            }
        }
    }
}

/// Returns matchers for a session id or a token id. The warrant's `key` reads the claim that the
/// issuer's rules name. If that is not the standard claim, a signal may mean either of the two.
fn id_matchers(key: &str, configured: &ClaimPath, standard: &str, id: &str) -> Vec<Value> {
    let mut matchers = vec![json!({key: id})];
    if *configured != ClaimPath::new(standard) {
        matchers.push(json!({"claims": {standard: id}}));
    }
    matchers
}

/// Returns the targets that a subject identifier (RFC 9493) or a complex subject stands for.
///
/// An identifier from another issuer stands for nobody. The other identifiers in the same list of
/// aliases or complex subject still count.
pub(super) fn from_subject_identifier<'a>(
    identifier: &'a Claims,
    issuer: &IssuerRules,
) -> Vec<Target<'a>> {
    if identifier.text("iss").is_some_and(|named| !issuer.is_named(named)) {
        return Vec::new();
    }
    let from_member =
        |name, target: fn(&'a str) -> Target<'a>| Vec::from_iter(identifier.text(name).map(target));
    match identifier.text("format").or(identifier.text("subject_type")) {
        Some("iss_sub" | "iss-sub") => from_member("sub", |sub| Target::User(User::Sub(sub))),
        Some("email") => from_member("email", |email| Target::User(User::Email(email))),
        Some("jwt_id") => from_member("jti", Target::Token),
        // Transmitters name both users and sessions this way.
        Some("opaque") => match identifier.text("id") {
            Some(id) => vec![Target::User(User::Sub(id)), Target::Session(id, None)],
            None => Vec::new(),
        },
        Some("aliases") => {
            let aliases = identifier.get("identifiers").into_iter().flat_map(Claim::items);
            aliases
                .filter_map(Claim::object)
                .flat_map(|alias| from_subject_identifier(alias, issuer))
                .collect()
        }
        _ => from_complex_subject(identifier, issuer),
    }
}

/// A complex subject has a `user`, a `session` or both, and each of them is an identifier.
fn from_complex_subject<'a>(subject: &'a Claims, issuer: &IssuerRules) -> Vec<Target<'a>> {
    let member = |name| subject.get(name).and_then(Claim::object);
    let session = member("session").and_then(|session| session.text("id").or(session.text("sub")));
    let mut targets = Vec::new();
    if let Some(identifier) = member("user") {
        for target in from_subject_identifier(identifier, issuer) {
            if let Target::User(user) = target {
                targets.extend(Target::of(session, Some(user)));
            }
        }
    }
    if targets.is_empty() {
        targets.extend(Target::of(session, None));
    }
    targets
}

/// Whether the issuer's rules read subjects from `sub`, which is the claim that signals name users
/// by.
pub(super) fn reads_sub(issuer: &IssuerRules) -> bool {
    issuer.claims.subject == ClaimPath::new("sub")
}
