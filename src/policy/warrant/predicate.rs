//! Defines what a warrant's `match` means.
//!
//! A predicate has three possible answers: `Some(true)`, `Some(false)`, and `None` for "not known
//! yet". Before there is a response, the answer for a status is not known. `all` is false as soon
//! as one part is false, `any` is true as soon as one part is true, and `not` of an unknown answer
//! is unknown. So an answer that is known before the response never changes afterwards.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::time::Duration;

use http::Method;

use super::{Hours, TokenField};
use crate::policy::address::Networks;
use crate::policy::claim::ClaimPath;
use crate::policy::identity::Identity;
use crate::policy::path::{PathReadings, Pattern};
use crate::policy::request::{Methods, Request};
use crate::policy::time::Time;
use crate::policy::values::Values;

/// The condition of a warrant.
#[derive(Clone, Debug, Hash)]
pub enum Predicate {
    Everything,
    /// The identity has one of these values in this field.
    Field(TokenField, Values),
    /// The claim has one of these values.
    Claim(Box<ClaimPath>, Values),
    /// The token lacks this claim.
    Without(Box<ClaimPath>),
    /// The token was issued strictly before this time, or does not say when it was issued.
    IssuedBefore(Time),
    /// The token was issued strictly after this time, or does not say when it was issued.
    IssuedAfter(Time),
    Ip(Networks),
    Method(Methods),
    /// Some reading of the path matches one of these patterns.
    Path(Box<[Pattern]>),
    OutsideHours(Box<Hours>),
    Status(Box<StatusRule>),
    All(Box<[Predicate]>),
    Any(Box<[Predicate]>),
    Not(Box<Predicate>),
}

/// The response has one of these status codes, and the token has reached the threshold, if any.
#[derive(Clone, Debug, Hash)]
pub struct StatusRule {
    pub codes: Box<[RangeInclusive<u16>]>,
    pub threshold: Option<Threshold>,
}

/// A threshold is reached when one token gets `count` matching responses within `within`.
#[derive(Clone, Copy, Debug, Hash)]
pub struct Threshold {
    /// A number that no other threshold in the same warrant has.
    pub slot: u32,
    /// At least 1.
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

/// What a warrant can ask about once there is a response.
#[derive(Clone, Copy)]
pub struct ResponseFacts<'a> {
    pub status: u16,
    /// Says whether the token has reached a threshold, with this response counted.
    pub is_reached: &'a dyn Fn(&Threshold) -> bool,
}

impl Predicate {
    /// Whether the predicate matches, or `None` if that depends on a response and there is none.
    pub fn evaluate(&self, facts: &Facts<'_>, response: Option<ResponseFacts<'_>>) -> Option<bool> {
        let Facts { identity, request, now } = facts;
        let matches = match self {
            Self::Everything => true,
            Self::Field(field, wanted) => {
                identity.field(*field).iter().any(|value| wanted.contains(value))
            }
            Self::Claim(path, wanted) => {
                identity.claims.values(path).any(|value| wanted.contains(value))
            }
            Self::Without(path) => identity.claims.find(path).is_none(),
            Self::IssuedBefore(bound) => identity.issued_at.is_none_or(|issued| issued < *bound),
            Self::IssuedAfter(bound) => identity.issued_at.is_none_or(|issued| issued > *bound),
            Self::Ip(networks) => networks.contains(request.client),
            Self::Method(methods) => methods.contains(request.method.as_str()),
            Self::Path(patterns) => {
                patterns.iter().any(|pattern| request.path.matches_in_any_reading(pattern))
            }
            Self::OutsideHours(hours) => !hours.contains(*now),
            Self::Status(rule) => rule.matches(response?),
            Self::All(parts) => all_of(parts.iter().map(|part| part.evaluate(facts, response)))?,
            Self::Any(parts) => any_of(parts.iter().map(|part| part.evaluate(facts, response)))?,
            Self::Not(inner) => !inner.evaluate(facts, response)?,
        };
        Some(matches)
    }

    /// Whether the predicate matches, or `None` if the token alone does not settle that.
    pub fn evaluate_on_token(&self, identity: &Identity) -> Option<bool> {
        // `Facts` needs a request and a time, but no condition on them is evaluated.
        let readings = PathReadings::default();
        let client = Ipv4Addr::UNSPECIFIED.into();
        let request = Request { method: &Method::GET, path: readings.path("/"), client };
        self.evaluate_token_conditions(&Facts { identity, request, now: Time::MIN })
    }

    fn evaluate_token_conditions(&self, facts: &Facts<'_>) -> Option<bool> {
        match self {
            Self::Everything
            | Self::Field(..)
            | Self::Claim(..)
            | Self::Without(_)
            | Self::IssuedBefore(_)
            | Self::IssuedAfter(_) => self.evaluate(facts, None),
            Self::Ip(_)
            | Self::Method(_)
            | Self::Path(_)
            | Self::OutsideHours(_)
            | Self::Status(_) => None,
            Self::All(parts) => {
                all_of(parts.iter().map(|part| part.evaluate_token_conditions(facts)))
            }
            Self::Any(parts) => {
                any_of(parts.iter().map(|part| part.evaluate_token_conditions(facts)))
            }
            Self::Not(inner) => inner.evaluate_token_conditions(facts).map(|matches| !matches),
        }
    }

    /// Whether the predicate matches every request with this token.
    pub fn matches_token(&self, identity: &Identity) -> bool {
        self.evaluate_on_token(identity) == Some(true)
    }

    /// Whether the predicate asks nothing about a request, a response or the time of day.
    pub fn depends_only_on_token(&self) -> bool {
        match self {
            Self::Everything
            | Self::Field(..)
            | Self::Claim(..)
            | Self::Without(_)
            | Self::IssuedBefore(_)
            | Self::IssuedAfter(_) => true,
            Self::Ip(_)
            | Self::Method(_)
            | Self::Path(_)
            | Self::OutsideHours(_)
            | Self::Status(_) => false,
            Self::All(parts) | Self::Any(parts) => parts.iter().all(Self::depends_only_on_token),
            Self::Not(inner) => inner.depends_only_on_token(),
        }
    }

    /// Whether any part of the predicate asks about the response.
    pub(super) fn watches_responses(&self) -> bool {
        match self {
            Self::Status(_) => true,
            Self::Everything
            | Self::Field(..)
            | Self::Claim(..)
            | Self::Without(_)
            | Self::IssuedBefore(_)
            | Self::IssuedAfter(_)
            | Self::Ip(_)
            | Self::Method(_)
            | Self::Path(_)
            | Self::OutsideHours(_) => false,
            Self::All(parts) | Self::Any(parts) => parts.iter().any(Self::watches_responses),
            Self::Not(inner) => inner.watches_responses(),
        }
    }

    /// Visits the thresholds that a response counts towards. Those are the thresholds on a branch
    /// that the response matches in every other way.
    pub(super) fn visit_counting_thresholds(
        &self,
        facts: &Facts<'_>,
        status: u16,
        visit: &mut impl FnMut(&Threshold),
    ) {
        let as_if_reached = ResponseFacts { status, is_reached: &|_| true };
        if self.evaluate(facts, Some(as_if_reached)) != Some(true) {
            return;
        }
        match self {
            Self::Status(rule) => {
                if let Some(threshold) = &rule.threshold {
                    visit(threshold);
                }
            }
            Self::All(parts) | Self::Any(parts) => {
                for part in parts {
                    part.visit_counting_thresholds(facts, status, visit);
                }
            }
            // The `not` matched, so the branch below it did not.
            Self::Not(_) => {}
            Self::Everything
            | Self::Field(..)
            | Self::Claim(..)
            | Self::Without(_)
            | Self::IssuedBefore(_)
            | Self::IssuedAfter(_)
            | Self::Ip(_)
            | Self::Method(_)
            | Self::Path(_)
            | Self::OutsideHours(_) => {}
        }
    }
}

impl StatusRule {
    fn matches(&self, response: ResponseFacts<'_>) -> bool {
        self.codes.iter().any(|codes| codes.contains(&response.status))
            && self.threshold.as_ref().is_none_or(response.is_reached)
    }
}

/// One false answer makes the whole false, even while other answers are unknown.
pub(super) fn all_of(answers: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut whole = Some(true);
    for answer in answers {
        match answer {
            Some(false) => return Some(false),
            Some(true) => {}
            None => whole = None,
        }
    }
    whole
}

/// One true answer makes the whole true, even while other answers are unknown.
pub(super) fn any_of(answers: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut whole = Some(false);
    for answer in answers {
        match answer {
            Some(true) => return Some(true),
            Some(false) => {}
            None => whole = None,
        }
    }
    whole
}
