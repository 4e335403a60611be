//! What a warrant's `match` means. The index only ever narrows down where this is asked.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::{Hours, TokenField};
use crate::policy::address::Networks;
use crate::policy::claim::ClaimPath;
use crate::policy::identity::Identity;
use crate::policy::path::Pattern;
use crate::policy::request::{Methods, Request};
use crate::policy::time::Time;
use crate::policy::values::Values;

#[derive(Clone, Debug, Hash)]
pub enum Predicate {
    Everything,
    Field(TokenField, Values),
    Claim(Box<ClaimPath>, Values),
    Without(Box<ClaimPath>),
    IssuedBefore(Time),
    IssuedAfter(Time),
    Ip(Networks),
    Method(Methods),
    Path(Box<[Pattern]>),
    OutsideHours(Box<Hours>),
    Status(Box<StatusRule>),
    All(Box<[Predicate]>),
    Any(Box<[Predicate]>),
    Not(Box<Predicate>),
}

#[derive(Clone, Debug, Hash)]
pub struct StatusRule {
    pub codes: Box<[RangeInclusive<u16>]>,
    pub threshold: Option<Threshold>,
}

#[derive(Clone, Copy, Debug, Hash)]
pub struct Threshold {
    /// Tells this threshold from the others in its warrant.
    pub slot: u32,
    pub count: u32,
    pub within: Duration,
}

/// Everything that a warrant can ask about before there is a response.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub identity: &'a Identity,
    pub request: Request<'a>,
    pub now: Time,
}

/// A response's status, and whether each threshold has been reached.
pub type Outcome<'a> = (u16, &'a dyn Fn(&Threshold) -> bool);

impl Predicate {
    /// `None` if the answer depends on a response that is not there yet.
    pub fn evaluate(&self, facts: &Facts<'_>, outcome: Option<Outcome<'_>>) -> Option<bool> {
        let Facts { identity, request, now } = facts;
        Some(match self {
            Self::Everything => true,
            Self::Field(field, wanted) => identity.field(*field).iter().any(|v| wanted.contains(v)),
            Self::Claim(path, wanted) => identity.claims.values(path).any(|v| wanted.contains(v)),
            Self::Without(path) => identity.claims.find(path).is_none(),
            Self::IssuedBefore(bound) => identity.issued_at.is_none_or(|issued| issued < *bound),
            Self::IssuedAfter(bound) => identity.issued_at.is_none_or(|issued| issued > *bound),
            Self::Ip(networks) => networks.contains(request.client),
            Self::Method(methods) => methods.contains(request.method.as_str()),
            Self::Path(patterns) => patterns.iter().any(|p| request.path.matches_in_any_reading(p)),
            Self::OutsideHours(hours) => !hours.contain(*now),
            Self::Status(rule) => {
                let (status, reached) = outcome?;
                rule.codes.iter().any(|codes| codes.contains(&status))
                    && rule.threshold.as_ref().is_none_or(reached)
            }
            Self::All(parts) => decided_by(false, parts, |part| part.evaluate(facts, outcome))?,
            Self::Any(parts) => decided_by(true, parts, |part| part.evaluate(facts, outcome))?,
            Self::Not(inner) => !inner.evaluate(facts, outcome)?,
        })
    }

    /// Visits the thresholds that a response counts towards: those on a branch that it matches in
    /// every other way.
    pub fn counted(&self, facts: &Facts<'_>, status: u16, visit: &mut impl FnMut(&Threshold)) {
        if self.evaluate(facts, Some((status, &|_| true))) != Some(true) {
            return;
        }
        match self {
            Self::Status(rule) => rule.threshold.iter().for_each(visit),
            Self::All(parts) | Self::Any(parts) => {
                parts.iter().for_each(|part| part.counted(facts, status, visit));
            }
            _ => {}
        }
    }

    /// Whether it asks nothing about a request, a response or the time of day.
    pub fn depends_only_on_token(&self) -> bool {
        match self {
            Self::Ip(_)
            | Self::Method(_)
            | Self::Path(_)
            | Self::OutsideHours(_)
            | Self::Status(_) => false,
            Self::All(parts) | Self::Any(parts) => parts.iter().all(Self::depends_only_on_token),
            Self::Not(inner) => inner.depends_only_on_token(),
            _ => true,
        }
    }

    pub fn watches_responses(&self) -> bool {
        match self {
            Self::Status(_) => true,
            Self::All(parts) | Self::Any(parts) => parts.iter().any(Self::watches_responses),
            Self::Not(inner) => inner.watches_responses(),
            _ => false,
        }
    }

    /// `None` if the token alone does not settle it.
    pub fn by_token(&self, facts: &Facts<'_>) -> Option<bool> {
        match self {
            Self::All(parts) => decided_by(false, parts, |part| part.by_token(facts)),
            Self::Any(parts) => decided_by(true, parts, |part| part.by_token(facts)),
            Self::Not(inner) => inner.by_token(facts).map(|holds| !holds),
            _ if self.depends_only_on_token() => self.evaluate(facts, None),
            _ => None,
        }
    }
}

/// One part with the `decisive` answer settles the whole, even while others are unknown.
fn decided_by(
    decisive: bool,
    parts: &[Predicate],
    evaluate: impl Fn(&Predicate) -> Option<bool>,
) -> Option<bool> {
    let mut answer = Some(!decisive);
    for part in parts {
        match evaluate(part) {
            Some(value) if value == decisive => return Some(decisive),
            Some(_) => {}
            None => answer = None,
        }
    }
    answer
}
