//! Writes the `match` of a warrant for the tokens that an event is about.
//!
//! The same `match` stops the provider's tokens at the gates, and picks the recorded tokens whose
//! derived tokens end. So there is one rule for both.
//!
//! The warrant leaves the authority's own tokens out, since those end with their recorded source.
//! It would judge such a token by the wrong facts: by the authority's claims, and by the
//! authority's clock. If the provider's clock is ahead, a login after the event would seem to be
//! from before it.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::event::Extent;
use super::sender::TokenIssuer;
use super::subject::Subject;
use crate::authority::lineage::Name;
use crate::authority::{Error, Result};
use crate::config::warrants::parse_one;
use crate::policy::claim::ClaimPath;
use crate::policy::time::Time;
use crate::policy::warrant::Predicate;

/// A set of one issuer's tokens.
pub(super) struct Target<'a> {
    pub subject: Subject<'a>,
    pub extent: Extent,
    pub issuer: &'a TokenIssuer,
    /// The authority's name as an issuer.
    pub own_issuer: &'a str,
}

impl Target<'_> {
    /// Returns the `match` for the target's tokens that were issued before `cutoff`.
    pub fn matcher(&self, cutoff: Time) -> Value {
        let Subject { subs, emails, sessions, tenants, token_ids, opaque_ids, .. } = &self.subject;
        let claims = &self.issuer.rules.claims;
        let mut users = self.sub_conditions(subs);
        users.extend(emails.iter().flat_map(|email| self.email_conditions(email)));
        if !sessions.is_empty() {
            // A token that names no session may be from this one. A token that does name it needs
            // no other test, since a provider can give each client its own `sub` for one user.
            for user in &mut users {
                user["without_claim"] = claims.session.to_string().into();
            }
        }
        let mut branches = users;
        branches.extend(self.sub_conditions(opaque_ids));
        for ids in [sessions, opaque_ids] {
            branches.extend(id_conditions("session", &claims.session, "sid", ids));
        }
        if self.subject.names_nobody() {
            branches.push(json!({"tenant": tenants}));
        }
        // A session's id is bounded in time too, because an offline token can have it after a
        // logout.
        for branch in &mut branches {
            branch["issued_before"] = json!(cutoff);
        }
        branches.extend(id_conditions("token_id", &claims.token_id, "jti", token_ids));

        let mut matcher = json!({
            "issuer": self.issuer.rules.names,
            "not": {"issuer": self.own_issuer},
            "any": branches,
        });
        if !tenants.is_empty() && !self.subject.names_nobody() {
            // A token that names no tenant may belong to this one.
            let without_tenant = json!({"without_claim": claims.tenant.to_string()});
            matcher["all"] = json!([{"any": [{"tenant": tenants}, without_tenant]}]);
        }
        matcher
    }

    /// Every recorded token that [`Self::matcher`] matches is indexed under one of these names.
    pub fn names(&self) -> Vec<Name<'_>> {
        let Subject { subs, emails, sessions, tenants, token_ids, opaque_ids, .. } = &self.subject;
        if self.subject.names_nobody() {
            return tenants.iter().copied().map(Name::Tenant).collect();
        }
        let mut names = Vec::new();
        names.extend(subs.union(opaque_ids).copied().map(Name::Subject));
        names.extend(emails.iter().copied().map(Name::Email));
        names.extend(sessions.union(opaque_ids).copied().map(Name::Session));
        names.extend(token_ids.iter().copied().map(Name::TokenId));
        names
    }

    /// Whether the target may be a single session or token, of which one user can make any number.
    pub fn is_one_login(&self) -> bool {
        let Subject { sessions, token_ids, opaque_ids, .. } = &self.subject;
        !sessions.is_empty()
            || !token_ids.is_empty()
            || (!opaque_ids.is_empty() && self.extent != Extent::Account)
    }

    fn sub_conditions(&self, subs: &BTreeSet<&str>) -> Vec<Value> {
        let claim = &self.issuer.subject_claim;
        if subs.is_empty() {
            Vec::new()
        } else if *claim == self.issuer.rules.claims.subject {
            vec![json!({"subject": subs})]
        } else {
            vec![claim_condition(claim, subs)]
        }
    }

    /// The key `email` takes only a whole address, and gates of release 0.1.0 apply it only to the
    /// claim `email`. So the issuer's claim is also compared with the text as it is.
    fn email_conditions(&self, email: &str) -> Vec<Value> {
        let ignoring_case = json!({"email": email});
        let exact = claim_condition(&self.issuer.rules.claims.email, &BTreeSet::from([email]));
        if predicate(&ignoring_case).is_ok() { vec![ignoring_case, exact] } else { vec![exact] }
    }
}

/// The warrant's `key` reads the `configured` claim. If that is not the `standard` claim, a
/// signal may mean either of the two.
fn id_conditions(
    key: &str,
    configured: &ClaimPath,
    standard: &str,
    ids: &BTreeSet<&str>,
) -> Vec<Value> {
    if ids.is_empty() {
        return Vec::new();
    }
    let standard = ClaimPath::new(standard);
    let mut conditions = vec![json!({key: ids})];
    if *configured != standard {
        conditions.push(claim_condition(&standard, ids));
    }
    conditions
}

fn claim_condition(claim: &ClaimPath, values: &BTreeSet<&str>) -> Value {
    json!({"claims": {claim.to_string(): values}})
}

/// Reads a `match` as a gate does.
pub(super) fn predicate(matcher: &Value) -> Result<Predicate> {
    let (warrant, _warnings) = parse_one(&json!({"id": "signal", "match": matcher}).to_string())
        .map_err(|problem| Error::Invalid(problem.cause))?;
    Ok(warrant.predicate)
}
