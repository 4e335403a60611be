//! Tokens that a warrant has revoked.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicI64, AtomicUsize};

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;

use super::RevocationId;
use crate::policy::identity::Identity;
use crate::policy::time::Time;

/// Revoked tokens and their expiries. When it is full it takes no more; it never makes room
/// by forgetting a live entry.
pub struct Intercepted {
    entries: DashMap<RevocationId, Time, foldhash::fast::RandomState>,
    len: AtomicUsize,
    capacity: usize,
    pruned_through: AtomicI64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Added {
    /// A new entry, or a later expiry for one that was there.
    Yes,
    AlreadyThere,
    NoRoom,
}

impl Intercepted {
    /// `stored` entries are all taken, even beyond `capacity`.
    pub fn new(capacity: usize, stored: impl IntoIterator<Item = (RevocationId, Time)>) -> Self {
        let entries: DashMap<_, _, _> = stored.into_iter().collect();
        let len = entries.len().into();
        Self { entries, len, capacity, pruned_through: i64::MIN.into() }
    }

    pub fn add(&self, id: RevocationId, expires_at: Time) -> Added {
        match self.entries.entry(id) {
            Entry::Occupied(entry) if *entry.get() >= expires_at => Added::AlreadyThere,
            Entry::Occupied(mut entry) => {
                entry.insert(expires_at);
                Added::Yes
            }
            Entry::Vacant(entry) => {
                let one_more = |len| (len < self.capacity).then_some(len + 1);
                if self.len.fetch_update(Release, Acquire, one_more).is_err() {
                    return Added::NoRoom;
                }
                entry.insert(expires_at);
                Added::Yes
            }
        }
    }

    pub fn contains(&self, identity: &Identity) -> bool {
        let keys = &identity.revocation;
        !self.is_empty()
            && [&keys.id].into_iter().chain(&keys.groups).any(|id| self.entries.contains_key(id))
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
        expires_at.micros() <= self.pruned_through.load(Acquire)
    }

    /// Drops the entries that expired at or before `horizon`, and returns how many.
    pub fn prune(&self, horizon: Time) -> usize {
        let mut dropped = 0;
        self.entries.retain(|_, expires_at| {
            let live = *expires_at > horizon;
            if !live {
                self.pruned_through.fetch_max(expires_at.micros(), Release);
                dropped += 1;
            }
            live
        });
        self.len.fetch_sub(dropped, Release);
        dropped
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
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn token(jti: &str, exp: i64) -> Identity {
        Identity::for_test(json!({"jti": jti, "exp": exp}))
    }

    fn add(list: &Intercepted, identity: &Identity) -> Added {
        list.add(identity.revocation.id, identity.expires_at)
    }

    #[test]
    fn a_full_list_keeps_what_it_has_until_that_expires() {
        let (list, first, second) = (Intercepted::new(1, []), token("a", 10), token("b", 20));
        assert_eq!(add(&list, &first), Added::Yes);
        assert_eq!(add(&list, &first), Added::AlreadyThere);
        assert_eq!(add(&list, &second), Added::NoRoom);
        assert_eq!(list.prune(Time::from_seconds(9)), 0);
        assert!(list.contains(&first) && !list.contains(&second));

        assert_eq!(list.prune(Time::from_seconds(10)), 1);
        assert_eq!(add(&list, &second), Added::Yes);
        assert!(list.may_have_pruned(first.expires_at) && !list.may_have_pruned(second.expires_at));
    }

    #[test]
    fn a_reused_jti_extends_the_entry() {
        let list = Intercepted::new(1, []);
        add(&list, &token("a", 10));
        assert_eq!(add(&list, &token("a", 20)), Added::Yes);
        assert_eq!(list.prune(Time::from_seconds(19)), 0);
    }

    #[test]
    fn only_a_later_expiry_outlives_an_entry() {
        let list = Intercepted::new(1, []);
        add(&list, &token("a", 10));
        let outlives = [("a", 9), ("a", 10), ("a", 11), ("b", 11)]
            .map(|(jti, exp)| list.is_outlived_by(&token(jti, exp)));
        assert_eq!(outlives, [false, false, true, false]);
    }

    #[test]
    fn what_was_stored_is_all_taken_and_counts_towards_the_capacity() {
        let state = |stored: u8| {
            let list = Intercepted::new(2, (0..stored).map(|n| (RevocationId([n; 32]), Time::MAX)));
            (list.len(), list.is_empty(), list.is_full())
        };
        let expected = [(0, true, false), (1, false, false), (2, false, true), (3, false, true)];
        assert_eq!([0, 1, 2, 3].map(state), expected);
    }
}
