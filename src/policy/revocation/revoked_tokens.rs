//! Holds the tokens that are revoked while the process runs, each until it expires.
//!
//! Requests read and add to the list concurrently. A cache crate does not fit here, because a cache
//! evicts live entries when it is full, and an evicted token would be valid again.
//!
//! Invariants:
//!
//! - An entry is removed only by `prune`, and only once it has expired. A full list refuses new
//!   entries instead.
//! - An entry's expiry only ever grows.
//! - `len` is raised before an entry is inserted and lowered after it is removed. It is never below
//!   the real number of entries, so a lookup may be skipped when it is 0.
//! - `pruned_through` is raised before an entry is removed. A token that was listed is therefore
//!   always found by either `contains` or `may_have_pruned` with the listed expiry.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicI64, AtomicUsize};

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;

use super::RevocationId;
use crate::policy::identity::Identity;
use crate::policy::time::Time;

/// A shard is locked while it grows, is pruned or is copied. With this many shards, that takes well
/// under a millisecond for a list of a million entries.
const SHARDS: usize = 128;

/// Revoked tokens and their expiries.
pub struct RevokedTokens {
    entries: DashMap<RevocationId, Time, foldhash::fast::RandomState>,
    /// The map would have to lock every shard to count its entries.
    len: AtomicUsize,
    capacity: usize,
    /// The latest expiry of any entry that was pruned, in microseconds.
    pruned_through: AtomicI64,
}

/// The result of adding a token to the list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddOutcome {
    /// The entry is new, or an existing entry got a later expiry.
    Added,
    AlreadyListed,
    /// The list is full, and the token is not on it.
    ListFull,
}

impl RevokedTokens {
    /// Takes every entry of `stored`, even beyond `capacity`.
    pub fn new(capacity: usize, stored: impl IntoIterator<Item = (RevocationId, Time)>) -> Self {
        let mut entries = DashMap::with_hasher_and_shard_amount(Default::default(), SHARDS);
        entries.extend(stored);
        let len = entries.len().into();
        Self { entries, len, capacity, pruned_through: i64::MIN.into() }
    }

    pub fn add(&self, id: RevocationId, expires_at: Time) -> AddOutcome {
        match self.entries.entry(id) {
            Entry::Occupied(entry) if *entry.get() >= expires_at => AddOutcome::AlreadyListed,
            Entry::Occupied(mut entry) => {
                entry.insert(expires_at);
                AddOutcome::Added
            }
            Entry::Vacant(entry) => {
                if !self.reserve_room() {
                    return AddOutcome::ListFull;
                }
                entry.insert(expires_at);
                AddOutcome::Added
            }
        }
    }

    /// Whether the token is listed, by its own id or by the id of one of its groups.
    pub fn contains(&self, identity: &Identity) -> bool {
        if self.is_empty() {
            return false;
        }
        let keys = &identity.revocation;
        self.entries.contains_key(&keys.id)
            || keys.groups.iter().any(|group| self.entries.contains_key(group))
    }

    /// Whether the token is listed under an earlier expiry than its own.
    pub fn is_outlived_by(&self, identity: &Identity) -> bool {
        self.entries
            .get(&identity.revocation.id)
            .is_some_and(|listed| *listed < identity.expires_at)
    }

    /// Whether an entry with this expiry could have been pruned. Such a token has expired, even if
    /// it looks alive again because the clock stepped back or the leeway was raised.
    pub fn may_have_pruned(&self, expires_at: Time) -> bool {
        expires_at <= self.pruned_through()
    }

    /// The latest expiry of any entry that was pruned.
    pub fn pruned_through(&self) -> Time {
        Time::from_micros(self.pruned_through.load(Acquire))
    }

    /// Continues from a list that had been pruned through `expiry`.
    pub fn note_pruned(&self, expiry: Time) {
        self.pruned_through.fetch_max(expiry.micros(), Release);
    }

    /// Drops the entries that expired at or before `horizon`, and returns how many.
    pub fn prune(&self, horizon: Time) -> usize {
        let mut dropped = 0;
        self.entries.retain(|_, expires_at| {
            let is_live = *expires_at > horizon;
            if !is_live {
                self.note_pruned(*expires_at);
                dropped += 1;
            }
            is_live
        });
        self.len.fetch_sub(dropped, Release);
        dropped
    }

    /// Copies the entries whose ids are `wanted`.
    pub fn select(&self, wanted: impl Fn(&RevocationId) -> bool) -> Vec<(RevocationId, Time)> {
        let selected = self.entries.iter().filter(|entry| wanted(entry.key()));
        selected.map(|entry| (*entry.key(), *entry.value())).collect()
    }

    pub fn len(&self) -> usize {
        self.len.load(Acquire)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn is_full(&self) -> bool {
        self.len() >= self.capacity
    }

    /// Counts one more entry, unless the list is full.
    fn reserve_room(&self) -> bool {
        let one_more = |len| (len < self.capacity).then_some(len + 1);
        self.len.fetch_update(Release, Acquire, one_more).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn token(jti: &str, exp: i64) -> Identity {
        Identity::for_test(json!({"jti": jti, "exp": exp}))
    }

    fn add(list: &RevokedTokens, identity: &Identity) -> AddOutcome {
        list.add(identity.revocation.id, identity.expires_at)
    }

    #[test]
    fn a_full_list_keeps_what_it_has_until_that_expires() {
        let list = RevokedTokens::new(1, []);
        let first = token("a", 10);
        let second = token("b", 20);
        assert_eq!(add(&list, &first), AddOutcome::Added);
        assert_eq!(add(&list, &first), AddOutcome::AlreadyListed);
        assert_eq!(add(&list, &second), AddOutcome::ListFull);
        assert_eq!(list.prune(Time::from_seconds(9)), 0);
        assert!(list.contains(&first) && !list.contains(&second));

        assert_eq!(list.prune(Time::from_seconds(10)), 1);
        assert_eq!(add(&list, &second), AddOutcome::Added);
        assert!(list.may_have_pruned(first.expires_at) && !list.may_have_pruned(second.expires_at));
    }

    #[test]
    fn a_reused_jti_extends_the_entry() {
        let list = RevokedTokens::new(1, []);
        add(&list, &token("a", 10));
        assert_eq!(add(&list, &token("a", 20)), AddOutcome::Added);
        assert_eq!(list.prune(Time::from_seconds(19)), 0);
    }

    #[test]
    fn only_a_later_expiry_outlives_an_entry() {
        let list = RevokedTokens::new(1, []);
        add(&list, &token("a", 10));
        let outlives = [("a", 9), ("a", 10), ("a", 11), ("b", 11)]
            .map(|(jti, exp)| list.is_outlived_by(&token(jti, exp)));
        assert_eq!(outlives, [false, false, true, false]);
    }

    #[test]
    fn stored_entries_are_all_taken_and_count_towards_the_capacity() {
        let state = |stored: u8| {
            let list =
                RevokedTokens::new(2, (0..stored).map(|n| (RevocationId([n; 32]), Time::MAX)));
            (list.len(), list.is_empty(), list.is_full())
        };
        let expected = [(0, true, false), (1, false, false), (2, false, true), (3, false, true)];
        assert_eq!([0, 1, 2, 3].map(state), expected);
    }
}
