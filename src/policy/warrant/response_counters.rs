//! Remembers, for each token, what the warrants on responses have seen.
//!
//! A *count* is the recent responses that count towards one threshold. A *hold* makes a warrant
//! that a response has triggered match the token's later requests, which have no status yet.
//!
//! Invariants:
//!
//! - Counts and holds exist only in this process's memory, so each gate counts separately.
//! - They belong to a warrant's fingerprint. They survive a reload that leaves the warrant as it
//!   is, and stop applying when its id, action or predicate changes.
//! - A count keeps at most `Threshold::count` times, however many responses the token gets.
//! - Memory is bounded. When a cache is full, it forgets entries that are little used. Unlike a
//!   revocation, a count or a hold can therefore be lost.
//! - While a warrant holds a token, that token's responses do not count towards the warrant.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use smallvec::SmallVec;

use super::{Facts, Matches, ResponseFacts, Threshold, Warrant, WarrantIndex};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;

/// The memory for counts. Holds get the same amount again.
const MAX_BYTES: u64 = 32 << 20;
/// Roughly what a cache entry costs apart from its times or holds.
const ENTRY_OVERHEAD_BYTES: u64 = 160;
/// The number of entries that each cache is laid out for. It is not a limit.
const ESTIMATED_ENTRIES: usize = 1024;

/// The counts towards thresholds, and the holds on tokens.
pub struct ResponseCounters {
    counts: Cache<CountKey, Arc<RecentResponses>, ByMemory>,
    holds: Cache<RevocationId, Arc<[Hold]>, ByMemory>,
}

/// Names one token's count towards one threshold of one warrant.
#[derive(Clone, PartialEq, Eq, Hash)]
struct CountKey {
    token: RevocationId,
    fingerprint: u64,
    slot: u32,
}

/// The times of the last `limit` responses that counted, with the oldest first.
struct RecentResponses {
    limit: u32,
    times: Mutex<VecDeque<Time>>,
}

/// The warrant with this fingerprint matches the token's requests until this time.
#[derive(Clone, Copy)]
struct Hold {
    fingerprint: u64,
    until: Time,
}

/// Weighs a cache entry by the bytes that it can grow to.
#[derive(Clone)]
struct ByMemory;

impl ResponseCounters {
    /// Counts a response, and returns the warrants that it triggers.
    ///
    /// A triggered `deny` warrant holds the token for as long as its threshold's `within`. With no
    /// threshold, the hold lasts until the warrant is lifted. A `revoke` warrant holds the token in
    /// the same way, in case the revocation list is full.
    pub fn count<'a>(
        &self,
        index: &'a WarrantIndex,
        facts: &Facts<'_>,
        status: u16,
    ) -> Matches<'a> {
        let token = facts.identity.revocation.id;
        let mut triggered = Matches::default();
        for warrant in index.undecided(facts, status).iter() {
            let fingerprint = warrant.fingerprint();
            // The 403s that a hold causes must not prolong the hold.
            if self.holds_on(token, facts.now).any(|hold| hold.fingerprint == fingerprint) {
                continue;
            }

            let mut reached = SmallVec::<[Threshold; 2]>::new();
            warrant.predicate.visit_counting_thresholds(facts, status, &mut |threshold| {
                let key = CountKey { token, fingerprint, slot: threshold.slot };
                if self.count_towards(&key, threshold, facts.now) {
                    reached.push(*threshold);
                }
            });

            let is_reached =
                |asked: &Threshold| reached.iter().any(|threshold| threshold.slot == asked.slot);
            let response = ResponseFacts { status, is_reached: &is_reached };
            if warrant.predicate.evaluate(facts, Some(response)) == Some(true) {
                let longest = reached.iter().map(|threshold| threshold.within).max();
                let until = longest.map_or(Time::MAX, |within| facts.now.plus(within));
                self.hold(warrant, facts, until);
                triggered.push(warrant);
            }
        }
        triggered
    }

    /// Adds to `matches` the warrants in force that hold this token.
    pub fn add_holds<'a>(
        &self,
        index: &'a WarrantIndex,
        facts: &Facts<'_>,
        matches: &mut Matches<'a>,
    ) {
        if !index.watches_responses() {
            return;
        }
        for hold in self.holds_on(facts.identity.revocation.id, facts.now) {
            if let Some(warrant) = index.response_warrant(hold.fingerprint)
                && warrant.in_force(facts.now)
            {
                matches.push(warrant);
            }
        }
    }

    /// Forgets the counts of warrants that are not in `index`, so that a warrant that is issued
    /// again starts from zero. A token's holds are forgotten once all their warrants are gone.
    pub fn retain_warrants(&self, index: &WarrantIndex) {
        let exists = |fingerprint| index.response_warrant(fingerprint).is_some();
        self.counts.retain(|key, _| exists(key.fingerprint));
        self.holds.retain(|_, holds| holds.iter().any(|hold| exists(hold.fingerprint)));
    }

    /// Records one response, and returns whether the threshold is reached with it.
    fn count_towards(&self, key: &CountKey, threshold: &Threshold, now: Time) -> bool {
        let empty =
            || Ok(Arc::new(RecentResponses { limit: threshold.count, times: Mutex::default() }));
        let Ok::<_, Infallible>(recent) = self.counts.get_or_insert_with(key, empty);
        let limit = recent.limit as usize;
        let cutoff = now.minus(threshold.within);

        let mut times = recent.times.lock();
        while times.len() >= limit || times.front().is_some_and(|&oldest| oldest <= cutoff) {
            times.pop_front();
        }
        times.push_back(now);
        times.len() >= limit
    }

    fn hold(&self, warrant: &Warrant, facts: &Facts<'_>, until: Time) {
        if !warrant.refuses() {
            return;
        }
        let token = facts.identity.revocation.id;
        let hold = Hold { fingerprint: warrant.fingerprint(), until };
        let holds = self.holds_on(token, facts.now).chain([hold]).collect();
        self.holds.insert(token, holds);
    }

    /// The holds on a token that have not ended.
    fn holds_on(&self, token: RevocationId, now: Time) -> impl Iterator<Item = Hold> + use<> {
        // The iterator has to own the shared slice, so it walks the slice by position.
        let each_hold = |holds: Arc<[Hold]>| (0..holds.len()).map(move |position| holds[position]);
        self.holds.get(&token).into_iter().flat_map(each_hold).filter(move |hold| now < hold.until)
    }
}

impl Default for ResponseCounters {
    fn default() -> Self {
        Self {
            counts: Cache::with_weighter(ESTIMATED_ENTRIES, MAX_BYTES, ByMemory),
            holds: Cache::with_weighter(ESTIMATED_ENTRIES, MAX_BYTES, ByMemory),
        }
    }
}

impl Weighter<CountKey, Arc<RecentResponses>> for ByMemory {
    fn weight(&self, _: &CountKey, recent: &Arc<RecentResponses>) -> u64 {
        ENTRY_OVERHEAD_BYTES + size_of::<Time>() as u64 * u64::from(recent.limit)
    }
}

impl Weighter<RevocationId, Arc<[Hold]>> for ByMemory {
    fn weight(&self, _: &RevocationId, holds: &Arc<[Hold]>) -> u64 {
        ENTRY_OVERHEAD_BYTES + size_of_val::<[Hold]>(holds) as u64
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn counts_and_holds_each_keep_to_32_mib() {
        // This count and these holds each take 80 kB for a token, so there is room for 419 tokens.
        let threshold = Threshold { slot: 0, count: 10_000, within: Duration::MAX };
        let holds = Arc::<[_]>::from(vec![Hold { fingerprint: 0, until: Time::MAX }; 5000]);
        let counters = ResponseCounters::default();
        for number in 0..1000 {
            let token = RevocationId::of_token_id("", &number.to_string());
            let key = CountKey { token, fingerprint: 0, slot: 0 };
            counters.count_towards(&key, &threshold, Time::MIN);
            counters.holds.insert(token, holds.clone());
        }
        for kept in [counters.counts.len(), counters.holds.len()] {
            assert!((200..=419).contains(&kept), "{kept}");
        }
    }
}
