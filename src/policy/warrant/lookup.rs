//! Finds the warrants that might match a request, among warrants that never change.
//!
//! Each warrant is filed under its anchors (see `anchor.rs`): exact values in a hash map, networks
//! in a prefix trie, and issue times in an interval tree. A request collects the candidates from
//! all three. A warrant is a candidate at most once, however many of its anchors are true.

use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::PrefixMap;
use smallvec::SmallVec;

use super::anchor::{Anchor, AnchorChooser, Phase};
use super::intervals::{Intervals, Window};
use super::term::{AnyCase, NameFilter, Term, TermKind};
use super::{Facts, TokenField, Warrant};
use crate::policy::claim::ClaimPath;
use crate::policy::identity::Identity;

/// The position of a warrant in its segment.
pub(super) type Position = u32;
/// The warrants that are filed under one anchor.
type Bucket = SmallVec<[Position; 4]>;
type Candidates = SmallVec<[Position; 16]>;

/// Finds warrants by their anchors, in one phase.
#[derive(Default)]
pub(super) struct Lookup {
    terms: TermLookup,
    v4: PrefixMap<Ipv4Net, Bucket>,
    v6: PrefixMap<Ipv6Net, Bucket>,
    issued: Intervals,
    /// The warrants that have no anchors, and so are candidates for every request.
    pub unindexed: Vec<Position>,
}

/// Finds warrants by exact values. It records which kinds of term, fields and claims are in use, so
/// that a request hashes and looks up no others.
#[derive(Default)]
struct TermLookup {
    /// The key is [`Term::key`].
    buckets: HashMap<u64, Bucket>,
    uses_kind: [bool; TermKind::ALL.len()],
    uses_field: [bool; TokenField::ALL.len()],
    /// The claim paths in use, by the top-level claim at which they start.
    claim_paths: HashMap<Box<str>, Vec<ClaimPath>>,
    /// The keys of `claim_paths`.
    claim_names: NameFilter,
}

impl Lookup {
    pub fn new<'a>(
        phase: Phase,
        warrants: impl Iterator<Item = (Position, &'a Warrant)> + Clone,
    ) -> Self {
        let predicates = warrants.clone().map(|(_, warrant)| &warrant.predicate);
        let chooser = AnchorChooser::new(phase, predicates);
        let mut lookup = Self::default();
        let mut windows = Vec::new();
        for (position, warrant) in warrants {
            let Some(anchors) = chooser.anchors(&warrant.predicate) else {
                lookup.unindexed.push(position);
                continue;
            };
            for anchor in anchors {
                match anchor {
                    Anchor::Term(term) => lookup.terms.insert(term, position),
                    Anchor::Network(IpNet::V4(network)) => {
                        lookup.v4.entry(network).or_default().push(position);
                    }
                    Anchor::Network(IpNet::V6(network)) => {
                        lookup.v6.entry(network).or_default().push(position);
                    }
                    Anchor::Issued { after, before } => {
                        windows.push(Window { start: after, end: before, value: position });
                    }
                }
            }
        }
        lookup.issued = Intervals::new(windows);
        lookup
    }

    /// The positions of the warrants that might match, in order and each once.
    pub fn candidates(&self, facts: &Facts<'_>, status: Option<u16>) -> Candidates {
        // Every field is named, so that a table for a new kind of anchor cannot be forgotten here.
        let Self { terms, v4, v6, issued, unindexed } = self;
        let mut found = Candidates::from_slice(unindexed);
        terms.add_candidates(facts, status, &mut found);
        match facts.request.client {
            IpAddr::V4(client) if !v4.is_empty() => {
                for bucket in v4.cover_values(&client.into()) {
                    found.extend_from_slice(bucket);
                }
            }
            IpAddr::V6(client) if !v6.is_empty() => {
                for bucket in v6.cover_values(&client.into()) {
                    found.extend_from_slice(bucket);
                }
            }
            IpAddr::V4(_) | IpAddr::V6(_) => {}
        }
        issued.visit_containing(facts.identity.issued_at, &mut |position| found.push(position));
        found.sort_unstable();
        found.dedup();
        found
    }
}

impl TermLookup {
    fn insert(&mut self, term: Term<'_>, position: Position) {
        self.buckets.entry(term.key()).or_default().push(position);
        self.uses_kind[term.kind() as usize] = true;
        match term {
            Term::Field(field, _) => self.uses_field[field as usize] = true,
            Term::Claim(path, _) => {
                self.claim_names.insert(path.name());
                let paths = self.claim_paths.entry(path.name().into()).or_default();
                if !paths.contains(path) {
                    paths.push(path.clone());
                }
            }
            Term::Method(_) | Term::Segment(_) | Term::StatusClass(_) => {}
        }
    }

    fn add_candidates(&self, facts: &Facts<'_>, status: Option<u16>, found: &mut Candidates) {
        // The keys are collected first, so that a path that repeats a segment cannot make the gate
        // copy that segment's bucket each time.
        let mut keys = SmallVec::<[u64; 8]>::new();
        self.visit_keys(facts, status, |key| {
            if self.buckets.contains_key(&key) {
                keys.push(key);
            }
        });
        keys.sort_unstable();
        keys.dedup();
        for bucket in keys.iter().filter_map(|key| self.buckets.get(key)) {
            found.extend_from_slice(bucket);
        }
    }

    /// Visits the key of each term of the request that a warrant might be filed under.
    fn visit_keys(&self, facts: &Facts<'_>, status: Option<u16>, mut visit: impl FnMut(u64)) {
        let Facts { identity, request, .. } = facts;
        for kind in TermKind::ALL {
            if !self.uses_kind[kind as usize] {
                continue;
            }
            match kind {
                TermKind::Field => self.visit_field_keys(identity, &mut visit),
                TermKind::Claim => self.visit_claim_keys(identity, &mut visit),
                TermKind::Method => {
                    visit(Term::Method(AnyCase(request.method.as_str().as_bytes())).key());
                }
                TermKind::Segment => {
                    let key = |segment| Term::Segment(AnyCase(segment)).key();
                    request.path.visit_segments(|segment| visit(key(segment)));
                }
                TermKind::StatusClass => {
                    if let Some(status) = status {
                        visit(Term::StatusClass(status / 100).key());
                    }
                }
            }
        }
    }

    fn visit_field_keys(&self, identity: &Identity, visit: &mut impl FnMut(u64)) {
        for &(field, key) in &identity.terms.fields {
            if self.uses_field[field as usize] {
                visit(key);
            }
        }
    }

    fn visit_claim_keys(&self, identity: &Identity, visit: &mut impl FnMut(u64)) {
        if !self.claim_names.may_share_a_name_with(identity.terms.claim_names) {
            return;
        }
        for name in identity.claims.names() {
            let Some(paths) = self.claim_paths.get(name) else { continue };
            for path in paths {
                for value in identity.claims.values(path) {
                    visit(Term::Claim(path, value).key());
                }
            }
        }
    }
}
