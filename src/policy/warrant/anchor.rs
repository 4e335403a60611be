//! Chooses where in the index a warrant is filed.
//!
//! A warrant's anchors are facts, such as a subject or a network. A request is evaluated only
//! against the warrants that are anchored to one of its own facts, and those that have no anchors.
//!
//! Invariants:
//!
//! - If a warrant matches a request, at least one of its anchors is true of that request. Otherwise
//!   the warrant would silently stop nothing. A predicate that cannot promise this gets no anchors,
//!   and is evaluated for every request.
//! - The reverse need not hold. An anchor that is true of too many requests only costs time.
//! - Costs only choose between sets of anchors that are all correct, so a wrong cost cannot change
//!   a decision.

use foldhash::HashMap;
use ipnet::IpNet;

use super::term::{AnyCase, Term};
use super::{Predicate, StatusRule, TokenField};
use crate::policy::hash_of;
use crate::policy::path::Pattern;
use crate::policy::time::Time;

/// A fact about a request that the index can look up.
#[derive(Clone, Copy)]
pub(super) enum Anchor<'a> {
    Term(Term<'a>),
    /// The client is in this network.
    Network(IpNet),
    /// The token was issued between these times, or does not say when it was issued.
    Issued {
        after: Time,
        before: Time,
    },
}

/// Whether the index is asked before or after there is a response.
#[derive(Clone, Copy)]
pub(super) enum Phase {
    Request,
    Response,
}

/// Picks anchors for a set of warrants, and prefers anchors that few other warrants share. Many
/// warrants for one tenant are then told apart by subject, and many for one subject by address.
pub(super) struct AnchorChooser {
    phase: Phase,
    /// How often the warrants name each anchor, by the anchor's key.
    uses: HashMap<u64, u32>,
}

/// How one kind of predicate can be indexed.
enum Indexing<'a> {
    /// The predicate matches only if one of these anchors is true.
    OneOf(Vec<Anchor<'a>>),
    /// Every part must match, so the anchors of any one part are enough.
    CheapestPart(&'a [Predicate]),
    /// Any part may match, so the anchors of every part are needed.
    EveryPart(&'a [Predicate]),
    /// Each pattern needs one of its literal segments as an anchor.
    Patterns(&'a [Pattern]),
    /// The predicate can match only once there is a response.
    OnResponse(&'a StatusRule),
    /// No fact narrows the predicate down. This is always correct, but slow for many warrants.
    Unindexed,
}

impl<'a> Indexing<'a> {
    fn of(predicate: &'a Predicate) -> Self {
        match predicate {
            Predicate::Field(field, values) => {
                Self::terms(values.iter().map(|value| Term::Field(*field, value)))
            }
            Predicate::Claim(path, values) => {
                Self::terms(values.iter().map(|value| Term::Claim(path, value)))
            }
            Predicate::Method(methods) => {
                let names = methods.iter().map(|method| AnyCase(method.as_str().as_bytes()));
                Self::terms(names.map(Term::Method))
            }
            Predicate::Ip(networks) => Self::OneOf(networks.iter().map(Anchor::Network).collect()),
            Predicate::IssuedBefore(before) => {
                Self::OneOf(vec![Anchor::Issued { after: Time::MIN, before: *before }])
            }
            Predicate::IssuedAfter(after) => {
                Self::OneOf(vec![Anchor::Issued { after: *after, before: Time::MAX }])
            }
            Predicate::Path(patterns) => Self::Patterns(patterns),
            Predicate::Status(rule) => Self::OnResponse(rule),
            Predicate::All(parts) => Self::CheapestPart(parts),
            Predicate::Any(parts) => Self::EveryPart(parts),
            Predicate::Everything
            | Predicate::Without(_)
            | Predicate::OutsideHours(_)
            | Predicate::Not(_) => Self::Unindexed,
        }
    }

    fn terms(terms: impl Iterator<Item = Term<'a>>) -> Self {
        Self::OneOf(terms.map(Anchor::Term).collect())
    }
}

impl AnchorChooser {
    pub fn new<'a>(phase: Phase, predicates: impl Iterator<Item = &'a Predicate>) -> Self {
        let mut chooser = Self { phase, uses: HashMap::default() };
        for predicate in predicates {
            chooser.count_uses(predicate);
        }
        chooser
    }

    /// Returns `None` if the predicate has to be evaluated for every request, and an empty list if
    /// it cannot match in this phase.
    pub fn anchors<'a>(&self, predicate: &'a Predicate) -> Option<Vec<Anchor<'a>>> {
        match Indexing::of(predicate) {
            Indexing::OneOf(anchors) => Some(anchors),
            Indexing::CheapestPart(parts) => {
                let of_parts = parts.iter().filter_map(|part| self.anchors(part));
                let window = issue_window(parts).map(|window| vec![window]);
                of_parts.chain(window).min_by_key(|anchors| self.total_cost(anchors))
            }
            Indexing::EveryPart(parts) => {
                let mut anchors = Vec::new();
                for part in parts {
                    anchors.extend(self.anchors(part)?);
                }
                Some(anchors)
            }
            Indexing::Patterns(patterns) => {
                let cheapest = |pattern| segments(pattern).min_by_key(|anchor| self.cost(anchor));
                patterns.iter().map(cheapest).collect()
            }
            Indexing::OnResponse(rule) => match self.phase {
                Phase::Request => Some(Vec::new()),
                Phase::Response => Some(status_classes(rule).collect()),
            },
            Indexing::Unindexed => None,
        }
    }

    /// Counts every anchor that the predicate could be filed under.
    fn count_uses(&mut self, predicate: &Predicate) {
        match Indexing::of(predicate) {
            Indexing::OneOf(anchors) => self.count_each(anchors),
            Indexing::CheapestPart(parts) | Indexing::EveryPart(parts) => {
                for part in parts {
                    self.count_uses(part);
                }
            }
            Indexing::Patterns(patterns) => self.count_each(patterns.iter().flat_map(segments)),
            Indexing::OnResponse(rule) => self.count_each(status_classes(rule)),
            Indexing::Unindexed => {}
        }
    }

    fn count_each<'a>(&mut self, anchors: impl IntoIterator<Item = Anchor<'a>>) {
        for anchor in anchors {
            if let Some(key) = anchor.key() {
                *self.uses.entry(key).or_default() += 1;
            }
        }
    }

    fn total_cost(&self, anchors: &[Anchor<'_>]) -> u64 {
        anchors.iter().map(|anchor| self.cost(anchor)).sum()
    }

    /// The cost grows with the requests that have the anchor, and with the warrants that name it.
    fn cost(&self, anchor: &Anchor<'_>) -> u64 {
        let uses = anchor.key().and_then(|key| self.uses.get(&key));
        anchor.commonness() * uses.copied().map_or(1, u64::from)
    }
}

impl Anchor<'_> {
    /// What uses of the anchor are counted by. Uses of time windows are not counted.
    fn key(&self) -> Option<u64> {
        match self {
            Self::Term(term) => Some(term.key()),
            Self::Network(network) => Some(hash_of(network)),
            Self::Issued { .. } => None,
        }
    }

    /// A rough guess at how many requests have this fact, compared with one caller's requests.
    fn commonness(&self) -> u64 {
        const ONE_CALLER: u64 = 1;
        const SMALL_NETWORK: u64 = 2;
        const ONE_GROUP: u64 = 4;
        const MANY_CALLERS: u64 = 16;
        const CLOSED_WINDOW: u64 = 256;
        const MOST_REQUESTS: u64 = 1024;
        // Open windows all overlap, and their uses are not counted, so they are the last resort.
        const OPEN_WINDOW: u64 = 1 << 32;

        match self {
            Self::Term(Term::Field(field, _)) => match field {
                TokenField::TokenId
                | TokenField::Session
                | TokenField::Subject
                | TokenField::Email => ONE_CALLER,
                TokenField::Tenant | TokenField::EmailDomain => ONE_GROUP,
                TokenField::Scope => MANY_CALLERS,
                TokenField::Issuer => MOST_REQUESTS,
            },
            Self::Term(Term::Claim(..)) => ONE_GROUP,
            Self::Term(Term::Segment(_)) => MANY_CALLERS,
            Self::Term(Term::Method(_) | Term::StatusClass(_)) => MOST_REQUESTS,
            Self::Network(network) if network.prefix_len() >= 16 => SMALL_NETWORK,
            Self::Network(_) => MANY_CALLERS,
            Self::Issued { after, before } if *after > Time::MIN && *before < Time::MAX => {
                CLOSED_WINDOW
            }
            Self::Issued { .. } => OPEN_WINDOW,
        }
    }
}

fn segments(pattern: &Pattern) -> impl Iterator<Item = Anchor<'_>> {
    pattern.literals().map(|literal| Anchor::Term(Term::Segment(AnyCase(literal))))
}

fn status_classes(rule: &StatusRule) -> impl Iterator<Item = Anchor<'_>> {
    let classes = rule.codes.iter().flat_map(|codes| codes.start() / 100..=codes.end() / 100);
    classes.map(|class| Anchor::Term(Term::StatusClass(class)))
}

/// An `issued_after` and an `issued_before` in one `all` make a window that is narrower than
/// either. The other parts can only narrow the match further, so it is safe to ignore them.
fn issue_window<'a>(parts: &[Predicate]) -> Option<Anchor<'a>> {
    let mut after = None;
    let mut before = None;
    for part in parts {
        if let Predicate::IssuedAfter(time) = part {
            after = Some(*time);
        } else if let Predicate::IssuedBefore(time) = part {
            before = Some(*time);
        }
    }
    Some(Anchor::Issued { after: after?, before: before? })
}
