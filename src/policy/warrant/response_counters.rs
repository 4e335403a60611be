//! What response warrants remember about each token.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use smallvec::SmallVec;

use super::{Facts, Matches, Threshold, Warrant, WarrantIndex};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;

/// The memory for counts, and again for holds. Beyond it, the least used are forgotten.
const BYTES: u64 = 32 << 20;
const OVERHEAD: u64 = 160;

/// Counts towards thresholds, and the tokens that a response warrant is holding off.
pub struct ResponseCounters {
    /// By token, warrant fingerprint and threshold.
    counts: Cache<(RevocationId, u64, u32), Arc<Recent>, Weight>,
    holds: Cache<RevocationId, Arc<[Hold]>, Weight>,
}

/// The times of the last `limit` responses that counted.
struct Recent {
    limit: u32,
    times: Mutex<VecDeque<Time>>,
}

#[derive(Clone, Copy)]
struct Hold {
    fingerprint: u64,
    until: Time,
}

#[derive(Clone)]
struct Weight;

impl ResponseCounters {
    /// Counts a response, and returns the warrants that it trips.
    ///
    /// A tripped `deny` warrant holds the token off for as long as its threshold's `within`, or,
    /// with no threshold, until it is lifted. So does `revoke`, in case the revocation list is full.
    pub fn count<'a>(
        &self,
        index: &'a WarrantIndex,
        facts: &Facts<'_>,
        status: u16,
    ) -> Matches<'a> {
        let token = facts.identity.revocation.id;
        let mut tripped = Matches::default();
        for warrant in index.undecided(facts, status) {
            let fingerprint = warrant.fingerprint();
            // The 403s that a hold causes must not prolong it.
            if self.holds_on(token, facts.now).any(|hold| hold.fingerprint == fingerprint) {
                continue;
            }
            let mut reached = SmallVec::<[Threshold; 2]>::new();
            warrant.predicate.counted(facts, status, &mut |threshold| {
                if self.add((token, fingerprint, threshold.slot), threshold, facts.now) {
                    reached.push(*threshold);
                }
            });
            let is_reached = |asked: &Threshold| reached.iter().any(|t| t.slot == asked.slot);
            if warrant.predicate.evaluate(facts, Some((status, &is_reached))) == Some(true) {
                let within = reached.iter().map(|threshold| threshold.within).max();
                self.hold(warrant, facts, within.map_or(Time::MAX, |span| facts.now.plus(span)));
                tripped.0.push(warrant);
            }
        }
        tripped
    }

    /// Adds the warrants that are holding this token off.
    pub fn add_holds<'a>(&self, index: &'a WarrantIndex, facts: &Facts<'_>, to: &mut Matches<'a>) {
        if index.watches_responses() {
            let holds = self.holds_on(facts.identity.revocation.id, facts.now);
            let warrants = holds.filter_map(|hold| index.watcher(hold.fingerprint));
            to.0.extend(warrants.filter(|warrant| warrant.in_force(facts.now)));
        }
    }

    /// Forgets what belongs to warrants that are gone, so that one issued again starts afresh.
    pub fn keep_only(&self, index: &WarrantIndex) {
        let stands = |fingerprint| index.watcher(fingerprint).is_some();
        self.counts.retain(|&(_, fingerprint, _), _| stands(fingerprint));
        self.holds.retain(|_, holds| holds.iter().any(|hold| stands(hold.fingerprint)));
    }

    /// Whether the threshold is reached with this response.
    fn add(&self, key: (RevocationId, u64, u32), threshold: &Threshold, now: Time) -> bool {
        let new = || Ok(Arc::new(Recent { limit: threshold.count, times: Mutex::default() }));
        let Ok::<_, Infallible>(recent) = self.counts.get_or_insert_with(&key, new);
        let (mut times, limit) = (recent.times.lock(), recent.limit as usize);
        let cutoff = now.minus(threshold.within);
        while times.len() >= limit || times.front().is_some_and(|&oldest| oldest <= cutoff) {
            times.pop_front();
        }
        times.push_back(now);
        times.len() >= limit
    }

    fn hold(&self, warrant: &Warrant, facts: &Facts<'_>, until: Time) {
        if warrant.action > super::Action::Log {
            let token = facts.identity.revocation.id;
            let hold = Hold { fingerprint: warrant.fingerprint(), until };
            self.holds.insert(token, self.holds_on(token, facts.now).chain([hold]).collect());
        }
    }

    fn holds_on(&self, token: RevocationId, now: Time) -> impl Iterator<Item = Hold> + use<> {
        let holds = self.holds.get(&token).into_iter();
        holds
            .flat_map(|holds| (0..holds.len()).map(move |at| holds[at]))
            .filter(move |hold| now < hold.until)
    }
}

impl Default for ResponseCounters {
    fn default() -> Self {
        Self {
            counts: Cache::with_weighter(1024, BYTES, Weight),
            holds: Cache::with_weighter(1024, BYTES, Weight),
        }
    }
}

impl<K> Weighter<K, Arc<Recent>> for Weight {
    fn weight(&self, _: &K, recent: &Arc<Recent>) -> u64 {
        OVERHEAD + 8 * u64::from(recent.limit)
    }
}

impl<K> Weighter<K, Arc<[Hold]>> for Weight {
    fn weight(&self, _: &K, holds: &Arc<[Hold]>) -> u64 {
        OVERHEAD + size_of_val::<[Hold]>(holds) as u64
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn counts_and_holds_each_keep_to_32_mib() {
        // Either takes 80 kB for a token, so there is room for 419.
        let threshold = Threshold { slot: 0, count: 10_000, within: Duration::MAX };
        let holds = Arc::<[_]>::from(vec![Hold { fingerprint: 0, until: Time::MAX }; 5000]);
        let response_counters = ResponseCounters::default();
        for number in 0..1000 {
            let token = RevocationId::of_token_id("", &number.to_string());
            response_counters.add((token, 0, 0), &threshold, Time::MIN);
            response_counters.holds.insert(token, holds.clone());
        }
        for kept in [response_counters.counts.len(), response_counters.holds.len()] {
            assert!((200..=419).contains(&kept), "{kept}");
        }
    }
}
