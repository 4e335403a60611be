//! Holds all warrants, arranged so that a request is evaluated only against those that might match.
//!
//! Each warrant is filed under its anchors (see `anchor.rs`): exact values in a hash map, networks
//! in a prefix trie, and issue times in an interval tree. A request collects the candidates from
//! all three, and then each candidate's predicate is evaluated in full.
//!
//! Invariants:
//!
//! - The index gives the same answer as evaluating every warrant in force. A property test in
//!   `tests.rs` and the `warrants` fuzz target compare the two.
//! - A warrant is evaluated as a candidate at most once, however many of its anchors are true.
//! - Warrants come back in the order in which they were given, with those from files first.
//! - An index never changes, so requests read it without a lock. A change builds a new index.
//! - An expired warrant may stay in the index. Expiry is checked on every lookup.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::PrefixMap;
use smallvec::SmallVec;

use super::anchor::{Anchor, AnchorChooser, Phase};
use super::intervals::{Intervals, Window};
use super::term::{AnyCase, NameFilter, Term, TermKind};
use super::{Facts, Matches, TokenField, Warrant};
use crate::policy::claim::ClaimPath;
use crate::policy::identity::Identity;

/// The warrants from files and from the authority. Neither part is rebuilt when the other changes,
/// and a clone shares both.
#[derive(Clone, Default)]
pub struct WarrantIndex {
    from_files: Arc<Part>,
    from_authority: Arc<Part>,
}

/// The warrants from one source.
#[derive(Default)]
struct Part {
    warrants: Vec<Arc<Warrant>>,
    on_request: Lookup,
    /// Holds only the warrants that watch responses.
    on_response: Lookup,
    /// The warrants that watch responses, by fingerprint.
    response_warrants: HashMap<u64, Position>,
}

/// A position in `Part::warrants`.
type Position = u32;
/// The warrants that are filed under one anchor.
type Bucket = SmallVec<[Position; 4]>;
type Candidates = SmallVec<[Position; 16]>;

/// Finds warrants by their anchors, in one phase.
#[derive(Default)]
struct Lookup {
    terms: TermLookup,
    v4: PrefixMap<Ipv4Net, Bucket>,
    v6: PrefixMap<Ipv6Net, Bucket>,
    issued: Intervals,
    /// The warrants that have no anchors, and so are candidates for every request.
    unindexed: Vec<Position>,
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

impl WarrantIndex {
    /// An index of the warrants from files.
    pub fn new(warrants: Vec<Arc<Warrant>>) -> Self {
        Self { from_files: Arc::new(Part::new(warrants)), from_authority: Arc::default() }
    }

    /// An index of the warrants from the authority.
    pub fn from_authority(warrants: Vec<Arc<Warrant>>) -> Self {
        Self { from_files: Arc::default(), from_authority: Arc::new(Part::new(warrants)) }
    }

    /// Shares the file warrants of `files` and the authority's warrants of `issued`.
    pub fn combined(files: &Self, issued: &Self) -> Self {
        Self { from_files: files.from_files.clone(), from_authority: issued.from_authority.clone() }
    }

    /// Whether both indexes share both parts. Equal warrants that were indexed twice do not count.
    pub fn is_same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.from_files, &other.from_files)
            && Arc::ptr_eq(&self.from_authority, &other.from_authority)
    }

    /// The warrants in force that match the request, whatever the response will be.
    pub fn matching(&self, facts: &Facts<'_>) -> Matches<'_> {
        let mut matches = Matches::default();
        for part in self.parts() {
            if part.warrants.is_empty() {
                continue;
            }
            for warrant in part.candidates_in_force(&part.on_request, facts, None) {
                if warrant.predicate.evaluate(facts, None) == Some(true) {
                    matches.push(warrant);
                }
            }
        }
        matches
    }

    /// Every warrant, whether or not it has expired.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Warrant>> + Clone {
        self.parts().flat_map(|part| &part.warrants)
    }

    pub fn in_files(&self) -> &[Arc<Warrant>] {
        &self.from_files.warrants
    }

    /// The number of warrants that have to be evaluated for every request.
    pub fn unindexed(&self) -> usize {
        self.parts().map(|part| part.on_request.unindexed.len()).sum()
    }

    /// Whether any warrant asks about responses.
    pub fn watches_responses(&self) -> bool {
        self.parts().any(|part| !part.response_warrants.is_empty())
    }

    /// The warrants in force that the request left undecided, and that this response might match.
    pub(super) fn undecided<'a>(
        &'a self,
        facts: &Facts<'_>,
        status: u16,
    ) -> impl Iterator<Item = &'a Arc<Warrant>> {
        self.parts()
            .flat_map(move |part| part.candidates_in_force(&part.on_response, facts, Some(status)))
            .filter(|warrant| warrant.predicate.evaluate(facts, None).is_none())
    }

    /// The warrant with this fingerprint, if it watches responses.
    pub(super) fn response_warrant(&self, fingerprint: u64) -> Option<&Arc<Warrant>> {
        self.parts().find_map(|part| {
            let position = *part.response_warrants.get(&fingerprint)?;
            Some(&part.warrants[position as usize])
        })
    }

    #[cfg(test)]
    pub(super) fn candidate_count(&self, facts: &Facts<'_>) -> usize {
        self.from_files.on_request.candidates(facts, None).len()
    }

    fn parts(&self) -> impl Iterator<Item = &Part> + Clone {
        [&*self.from_files, &*self.from_authority].into_iter()
    }
}

impl Part {
    fn new(warrants: Vec<Arc<Warrant>>) -> Self {
        let all = (0..).zip(warrants.iter().map(AsRef::as_ref));
        let watching = all.clone().filter(|(_, warrant)| warrant.predicate.watches_responses());
        let on_request = Lookup::new(Phase::Request, all);
        let on_response = Lookup::new(Phase::Response, watching.clone());
        let response_warrants =
            watching.map(|(position, warrant)| (warrant.fingerprint(), position)).collect();
        Self { warrants, on_request, on_response, response_warrants }
    }

    fn candidates_in_force<'a>(
        &'a self,
        lookup: &Lookup,
        facts: &Facts<'_>,
        status: Option<u16>,
    ) -> impl Iterator<Item = &'a Arc<Warrant>> + use<'a> {
        let now = facts.now;
        lookup
            .candidates(facts, status)
            .into_iter()
            .map(|position| &self.warrants[position as usize])
            .filter(move |warrant| warrant.in_force(now))
    }
}

impl Lookup {
    fn new<'a>(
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
    fn candidates(&self, facts: &Facts<'_>, status: Option<u16>) -> Candidates {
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
