//! Says which warrants count when the authority issues a token: at a login, a refresh, a renewal
//! or an exchange.
//!
//! Most conditions on `path` and `method` are written with a service's routes in mind. A warrant
//! against every `POST`, or against every path but `/orders/**`, would match the request for a
//! token by accident. So these conditions count only in a warrant that names the authority's route.

use super::predicate::{all_of, any_of};
use super::{Facts, Predicate};
use crate::policy::path::Path;

/// Who sends the request for a token.
#[derive(Clone, Copy, PartialEq)]
pub enum Requester {
    /// The client that will hold the token.
    Holder,
    /// A login service. Its address says nothing about where the token will be used, so a warrant
    /// on every address but some does not count. A warrant on the service's address does.
    LoginService,
}

impl Predicate {
    /// Whether the predicate matches a request for a token. If so, it also matches by
    /// [`Predicate::evaluate`].
    pub fn matches_issuance(&self, facts: &Facts<'_>, requester: Requester) -> bool {
        let names_route = self.names_route(facts.request.path);
        self.evaluate_issuance(facts, requester, names_route) == Some(true)
    }

    fn evaluate_issuance(
        &self,
        facts: &Facts<'_>,
        requester: Requester,
        names_route: bool,
    ) -> Option<bool> {
        let evaluate = |part: &Self| part.evaluate_issuance(facts, requester, names_route);
        let true_or_unknown = || self.evaluate(facts, None).filter(|&matches| matches);
        match self {
            Self::Method(_) if !names_route => None,
            Self::Path(_) if !names_route => true_or_unknown(),
            Self::Ip(_) if requester == Requester::LoginService => true_or_unknown(),
            Self::All(parts) => all_of(parts.iter().map(evaluate)),
            Self::Any(parts) => any_of(parts.iter().map(evaluate)),
            Self::Not(inner) => evaluate(inner).map(|matches| !matches),
            Self::Everything
            | Self::Field(..)
            | Self::Claim(..)
            | Self::Without(_)
            | Self::IssuedBefore(_)
            | Self::IssuedAfter(_)
            | Self::Ip(_)
            | Self::Method(_)
            | Self::Path(_)
            | Self::OutsideHours(_)
            | Self::Status(_) => self.evaluate(facts, None),
        }
    }

    /// Whether a pattern outside any `not` matches `path`, and is more than wildcards.
    fn names_route(&self, path: Path<'_>) -> bool {
        match self {
            Self::Path(patterns) => patterns.iter().any(|pattern| {
                pattern.literals().next().is_some() && path.matches_in_any_reading(pattern)
            }),
            Self::All(parts) | Self::Any(parts) => parts.iter().any(|part| part.names_route(path)),
            Self::Everything
            | Self::Field(..)
            | Self::Claim(..)
            | Self::Without(_)
            | Self::IssuedBefore(_)
            | Self::IssuedAfter(_)
            | Self::Ip(_)
            | Self::Method(_)
            | Self::OutsideHours(_)
            | Self::Status(_)
            | Self::Not(_) => false,
        }
    }
}
