//! Chooses where in the index a warrant is filed.
//!
//! A warrant's anchors are facts of which at least one must be true of any request that it
//! matches. A request is evaluated only against the warrants anchored to its own facts.

use foldhash::HashMap;
use ipnet::IpNet;

use super::term::{AnyCase, Term};
use super::{Predicate, TokenField};
use crate::policy::hash_of;
use crate::policy::path::Pattern;
use crate::policy::time::Time;

#[derive(Clone, Copy)]
pub enum Anchor<'a> {
    Term(Term<'a>),
    Network(IpNet),
    /// Issued strictly between these times.
    Issued(Time, Time),
}

/// Whether the index is asked before or after there is a response.
#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Request,
    Response,
}

/// Picks anchors for a set of warrants, preferring those that few others share. Many warrants for
/// one tenant are then told apart by subject, and many for one subject by address.
pub struct Chooser {
    phase: Phase,
    uses: HashMap<u64, u32>,
}

impl Chooser {
    pub fn new<'a>(phase: Phase, predicates: impl Iterator<Item = &'a Predicate>) -> Self {
        let mut chooser = Self { phase, uses: HashMap::default() };
        predicates.for_each(|predicate| chooser.count(predicate));
        chooser
    }

    /// `None` if the predicate has to be evaluated for every request.
    pub fn anchors<'a>(&self, predicate: &'a Predicate) -> Option<Vec<Anchor<'a>>> {
        match predicate {
            Predicate::All(parts) => (parts.iter().filter_map(|part| self.anchors(part)))
                .chain(issue_window(parts).map(|window| vec![window]))
                .min_by_key(|anchors| anchors.iter().map(|anchor| self.cost(anchor)).sum::<u64>()),
            Predicate::Any(parts) => {
                let each = parts.iter().map(|part| self.anchors(part));
                Some(each.collect::<Option<Vec<_>>>()?.concat())
            }
            Predicate::Path(patterns) => (patterns.iter())
                .map(|pattern| segments(pattern).min_by_key(|anchor| self.cost(anchor)))
                .collect(),
            Predicate::Status(_) if self.phase == Phase::Request => Some(Vec::new()),
            leaf => leaf_anchors(leaf),
        }
    }

    fn count(&mut self, predicate: &Predicate) {
        let anchors = match predicate {
            Predicate::All(parts) | Predicate::Any(parts) => {
                return parts.iter().for_each(|part| self.count(part));
            }
            Predicate::Path(patterns) => patterns.iter().flat_map(segments).collect(),
            leaf => leaf_anchors(leaf).unwrap_or_default(),
        };
        for key in anchors.iter().filter_map(Anchor::key) {
            *self.uses.entry(key).or_default() += 1;
        }
    }

    /// How common the fact is likely to be among requests, times the warrants that name it.
    fn cost(&self, anchor: &Anchor<'_>) -> u64 {
        let commonness = match anchor {
            Anchor::Term(Term::Field(
                TokenField::TokenId | TokenField::Session | TokenField::Subject,
                _,
            )) => 1,
            Anchor::Network(network) if network.prefix_len() >= 16 => 2,
            Anchor::Term(
                Term::Field(TokenField::Tenant | TokenField::EmailDomain, _) | Term::Claim(..),
            ) => 4,
            Anchor::Term(Term::Field(TokenField::Scope, _) | Term::Segment(_))
            | Anchor::Network(_) => 16,
            Anchor::Issued(after, before) if *after > Time::MIN && *before < Time::MAX => 256,
            Anchor::Term(_) => 1024,
            Anchor::Issued(..) => 1 << 32,
        };
        let uses = anchor.key().and_then(|key| self.uses.get(&key));
        commonness * uses.copied().map_or(1, u64::from)
    }
}

impl Anchor<'_> {
    fn key(&self) -> Option<u64> {
        match self {
            Self::Term(term) => Some(term.key()),
            Self::Network(network) => Some(hash_of(network)),
            Self::Issued(..) => None,
        }
    }
}

fn leaf_anchors(leaf: &Predicate) -> Option<Vec<Anchor<'_>>> {
    fn terms<'a>(terms: impl Iterator<Item = Term<'a>>) -> Vec<Anchor<'a>> {
        terms.map(Anchor::Term).collect()
    }
    Some(match leaf {
        Predicate::Field(field, values) => terms(values.iter().map(|v| Term::Field(*field, v))),
        Predicate::Claim(path, values) => terms(values.iter().map(|v| Term::Claim(path, v))),
        Predicate::Method(methods) => {
            terms(methods.iter().map(|method| Term::Method(AnyCase(method.as_str().as_bytes()))))
        }
        Predicate::Status(rule) => {
            let classes =
                rule.codes.iter().flat_map(|codes| codes.start() / 100..=codes.end() / 100);
            terms(classes.map(Term::StatusClass))
        }
        Predicate::Ip(networks) => networks.iter().map(Anchor::Network).collect(),
        Predicate::IssuedBefore(before) => vec![Anchor::Issued(Time::MIN, *before)],
        Predicate::IssuedAfter(after) => vec![Anchor::Issued(*after, Time::MAX)],
        _ => return None,
    })
}

fn segments(pattern: &Pattern) -> impl Iterator<Item = Anchor<'_>> {
    pattern.literals().map(|literal| Anchor::Term(Term::Segment(AnyCase(literal))))
}

/// `issued_after` beside `issued_before` is one window, narrower than either.
fn issue_window<'a>(parts: &[Predicate]) -> Option<Anchor<'a>> {
    let (mut after, mut before) = (None, None);
    for part in parts {
        match part {
            Predicate::IssuedAfter(time) => after = Some(*time),
            Predicate::IssuedBefore(time) => before = Some(*time),
            _ => {}
        }
    }
    Some(Anchor::Issued(after?, before?))
}
