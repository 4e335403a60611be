//! All warrants, arranged so that a request meets only those that might match it.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::PrefixMap;
use smallvec::SmallVec;

use super::anchor::{Anchor, Chooser, Phase};
use super::intervals::Intervals;
use super::term::{AnyCase, Term, name_bit};
use super::{Facts, Matches, TokenField, Warrant};
use crate::policy::claim::ClaimPath;

/// Immutable: a change builds a new index, which is swapped in whole.
#[derive(Clone, Default)]
pub struct WarrantIndex {
    /// Those from files, then those from the authority. Neither is rebuilt when the other changes.
    parts: [Arc<Part>; 2],
}

#[derive(Default)]
struct Part {
    warrants: Vec<Arc<Warrant>>,
    on_request: Lookup,
    on_response: Lookup,
    /// The warrants that watch responses, by fingerprint.
    watchers: HashMap<u64, u32>,
}

/// Positions in `warrants`.
type Bucket = SmallVec<[u32; 4]>;
type Candidates = SmallVec<[u32; 16]>;

#[derive(Default)]
struct Lookup {
    terms: HashMap<u64, Bucket>,
    /// The kinds of term in `terms`; a request looks up no others.
    fields: [bool; TokenField::ALL.len()],
    claim_names: u128,
    claims: HashMap<Box<str>, Vec<ClaimPath>>,
    has_methods: bool,
    has_segments: bool,
    v4: PrefixMap<Ipv4Net, Bucket>,
    v6: PrefixMap<Ipv6Net, Bucket>,
    issued: Intervals,
    /// What has no anchor, and is evaluated for every request.
    residual: Vec<u32>,
}

impl WarrantIndex {
    /// An index of the warrants from files.
    pub fn new(warrants: Vec<Arc<Warrant>>) -> Self {
        Self { parts: [Part::new(warrants), Arc::default()] }
    }

    /// An index of the warrants from the authority.
    pub fn issued(warrants: Vec<Arc<Warrant>>) -> Self {
        Self { parts: [Arc::default(), Part::new(warrants)] }
    }

    pub fn combined(files: &Self, issued: &Self) -> Self {
        Self { parts: [files.parts[0].clone(), issued.parts[1].clone()] }
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.parts.iter().zip(&other.parts).all(|(a, b)| Arc::ptr_eq(a, b))
    }

    /// The warrants that match whatever the response will be.
    pub fn matching(&self, facts: &Facts<'_>) -> Matches<'_> {
        let mut matches = Matches::default();
        for part in self.parts.iter().filter(|part| !part.warrants.is_empty()) {
            let candidates = part.in_force(&part.on_request, facts, None);
            matches
                .0
                .extend(candidates.filter(|w| w.predicate.evaluate(facts, None) == Some(true)));
        }
        matches
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Warrant>> + Clone {
        self.parts.iter().flat_map(|part| &part.warrants)
    }

    pub fn in_files(&self) -> &[Arc<Warrant>] {
        &self.parts[0].warrants
    }

    /// The warrants that no fact narrows down.
    pub fn unindexed(&self) -> usize {
        self.parts.iter().map(|part| part.on_request.residual.len()).sum()
    }

    pub fn watches_responses(&self) -> bool {
        self.parts.iter().any(|part| !part.watchers.is_empty())
    }

    /// The warrants whose answer turns on this response.
    pub(super) fn undecided<'a>(
        &'a self,
        facts: &Facts<'_>,
        status: u16,
    ) -> impl Iterator<Item = &'a Arc<Warrant>> {
        (self.parts.iter())
            .flat_map(move |part| part.in_force(&part.on_response, facts, Some(status)))
            .filter(|warrant| warrant.predicate.evaluate(facts, None).is_none())
    }

    pub(super) fn watcher(&self, fingerprint: u64) -> Option<&Arc<Warrant>> {
        self.parts
            .iter()
            .find_map(|part| Some(&part.warrants[*part.watchers.get(&fingerprint)? as usize]))
    }

    #[cfg(test)]
    pub(super) fn candidates(&self, facts: &Facts<'_>) -> usize {
        self.parts[0].on_request.candidates(facts, None).len()
    }
}

impl Part {
    fn new(warrants: Vec<Arc<Warrant>>) -> Arc<Self> {
        let all = (0..).zip(warrants.iter().map(AsRef::as_ref));
        let watching = all.clone().filter(|(_, warrant)| warrant.predicate.watches_responses());
        Arc::new(Self {
            on_request: Lookup::new(Phase::Request, all),
            on_response: Lookup::new(Phase::Response, watching.clone()),
            watchers: watching.map(|(at, warrant)| (warrant.fingerprint(), at)).collect(),
            warrants,
        })
    }

    fn in_force<'a>(
        &'a self,
        lookup: &Lookup,
        facts: &Facts<'_>,
        status: Option<u16>,
    ) -> impl Iterator<Item = &'a Arc<Warrant>> + use<'a> {
        let now = facts.now;
        (lookup.candidates(facts, status).into_iter())
            .map(|at| &self.warrants[at as usize])
            .filter(move |warrant| warrant.in_force(now))
    }
}

impl Lookup {
    fn new<'a>(phase: Phase, warrants: impl Iterator<Item = (u32, &'a Warrant)> + Clone) -> Self {
        let chooser = Chooser::new(phase, warrants.clone().map(|(_, warrant)| &warrant.predicate));
        let mut lookup = Self::default();
        let mut windows = Vec::new();
        for (at, warrant) in warrants {
            let Some(anchors) = chooser.anchors(&warrant.predicate) else {
                lookup.residual.push(at);
                continue;
            };
            for anchor in anchors {
                match anchor {
                    Anchor::Term(term) => lookup.add_term(term, at),
                    Anchor::Network(IpNet::V4(net)) => lookup.v4.entry(net).or_default().push(at),
                    Anchor::Network(IpNet::V6(net)) => lookup.v6.entry(net).or_default().push(at),
                    Anchor::Issued(after, before) => windows.push((after, before, at)),
                }
            }
        }
        Self { issued: Intervals::new(windows), ..lookup }
    }

    fn add_term(&mut self, term: Term<'_>, at: u32) {
        self.terms.entry(term.key()).or_default().push(at);
        match term {
            Term::Field(field, _) => self.fields[field as usize] = true,
            Term::Claim(path, _) => {
                self.claim_names |= name_bit(path.name());
                let paths = self.claims.entry(path.name().into()).or_default();
                if !paths.contains(path) {
                    paths.push(path.clone());
                }
            }
            Term::Method(_) => self.has_methods = true,
            Term::Segment(_) => self.has_segments = true,
            Term::StatusClass(_) => {}
        }
    }

    fn candidates(&self, facts: &Facts<'_>, status: Option<u16>) -> Candidates {
        let mut found = Candidates::from_slice(&self.residual);
        // A path that repeats a segment must not copy its bucket each time.
        let mut keys = SmallVec::<[u64; 8]>::new();
        self.each_key(facts, status, |key| {
            if self.terms.contains_key(&key) {
                keys.push(key);
            }
        });
        keys.sort_unstable();
        keys.dedup();
        let mut add = |bucket: &Bucket| found.extend_from_slice(bucket);
        keys.iter().filter_map(|key| self.terms.get(key)).for_each(&mut add);
        match facts.request.client {
            IpAddr::V4(ip) if !self.v4.is_empty() => self.v4.cover_values(&ip.into()).for_each(add),
            IpAddr::V6(ip) if !self.v6.is_empty() => self.v6.cover_values(&ip.into()).for_each(add),
            _ => {}
        }
        self.issued.holding(facts.identity.issued_at, &mut |at| found.push(at));
        found.sort_unstable();
        found.dedup();
        found
    }

    fn each_key(&self, facts: &Facts<'_>, status: Option<u16>, mut visit: impl FnMut(u64)) {
        let Facts { identity, request, .. } = facts;
        for &(_, key) in
            identity.terms.fields.iter().filter(|&&(field, _)| self.fields[field as usize])
        {
            visit(key);
        }
        let mut visit = |term: Term<'_>| visit(term.key());
        if self.claim_names & identity.terms.claim_names != 0 {
            for path in identity.claims.names().filter_map(|name| self.claims.get(name)).flatten() {
                identity.claims.values(path).for_each(|value| visit(Term::Claim(path, value)));
            }
        }
        if self.has_methods {
            visit(Term::Method(AnyCase(request.method.as_str().as_bytes())));
        }
        if self.has_segments {
            request.path.each_segment(|segment| visit(Term::Segment(AnyCase(segment))));
        }
        if let Some(status) = status {
            visit(Term::StatusClass(status / 100));
        }
    }
}
