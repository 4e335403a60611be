//! The tokens that a signal is about.

use serde_json::{Value, json};

use crate::authority::session::SessionData;
use crate::jwt::IssuerRules;
use crate::policy::claim::{Claim, ClaimPath, Claims};
use crate::policy::time::Time;

/// Whose tokens are to end.
#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    /// All that were issued before the signal.
    User(User<'a>),
    /// With its user's earlier tokens that don't say which session they are from.
    Session(&'a str, Option<User<'a>>),
    Token(&'a str),
}

#[derive(Clone, Copy)]
pub(super) enum User<'a> {
    Sub(&'a str),
    Email(&'a str),
}

impl<'a> Target<'a> {
    pub fn of(session: Option<&'a str>, user: Option<User<'a>>) -> Option<Self> {
        session.map(|session| Self::Session(session, user)).or(user.map(Self::User))
    }

    /// Alternatives for a warrant's `match`.
    pub fn matchers(self, issuer: &IssuerRules, before: Time) -> Vec<Value> {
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
    pub fn covers(self, session: &SessionData, before: Time) -> bool {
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

/// What a subject identifier (RFC 9493), or a complex subject made of them, stands for. One of
/// another issuer's stands for nobody, and those beside it still count.
pub(super) fn from_subject_identifier<'a>(
    identifier: &'a Claims,
    issuer: &IssuerRules,
) -> Vec<Target<'a>> {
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
            aliases
                .filter_map(Claim::object)
                .flat_map(|alias| from_subject_identifier(alias, issuer))
                .collect()
        }
        _ => {
            let part = |name| identifier.get(name).and_then(Claim::object);
            let session =
                part("session").and_then(|session| session.text("id").or(session.text("sub")));
            let named = part("user").map(|user| from_subject_identifier(user, issuer));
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

/// A signal names users by `sub`, which need not be the claim that subjects are read from.
pub(super) fn reads_sub(issuer: &IssuerRules) -> bool {
    issuer.claims.subject == ClaimPath::new("sub")
}
