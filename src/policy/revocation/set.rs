//! The entries of revocation files, packed for lists of millions.

use hashbrown::HashTable;

use super::entry::{Entry, Key};
use crate::policy::hash_of;
use crate::policy::identity::Identity;
use crate::policy::time::Time;

/// Entries lie end to end in one buffer and the table holds their offsets, so an entry costs its
/// own bytes and about twenty more.
#[derive(Default)]
pub struct RevocationSet {
    records: Vec<u8>,
    table: HashTable<u32>,
    first_expiry: Option<Time>,
    /// Whether there is any entry of each kind. Most lists have one, and a look-up misses the CPU's cache.
    kinds: [bool; 2],
}

#[derive(Debug, thiserror::Error)]
#[error("an entry is over 64 KiB, or all of them together are over 4 GiB")]
pub struct SetFull;

/// A record is its expiry (8 bytes), its key's length (2), its kind (1), then the key.
const HEAD: usize = 11;

impl RevocationSet {
    /// Room for `entries` entries whose keys come to `bytes` at most.
    pub fn with_capacity(entries: usize, bytes: usize) -> Self {
        Self {
            records: Vec::with_capacity(entries * HEAD + bytes),
            table: HashTable::with_capacity(entries),
            ..Self::default()
        }
    }

    /// Of two expiries for one entry, the later one holds.
    pub fn insert(&mut self, entry: Entry<'_>, expires: Time) -> Result<(), SetFull> {
        self.insert_key(entry.key(), expires)
    }

    /// Adds the entries of `other` that outlive `horizon`.
    pub fn absorb(&mut self, other: &Self, horizon: Time) -> Result<(), SetFull> {
        let mut at = 0;
        while at < other.records.len() {
            let (key, expires) = record(&other.records, at);
            if expires > horizon {
                self.insert_key(key, expires)?;
            }
            at += HEAD + key.1.len();
        }
        Ok(())
    }

    pub fn lists(&self, identity: &Identity, horizon: Time) -> bool {
        let keys = &identity.revocation;
        let live = |hash, entry: Entry<'_>| {
            let find = || self.table.find(hash, |&at| self.record(at).0 == entry.key());
            self.kinds[usize::from(entry.key().0)]
                && find().is_some_and(|&at| self.record(at).1 > horizon)
        };
        live(keys.id_hash, Entry::Id(&keys.id))
            || (keys.token_id_hash.zip(identity.token_id.as_deref()))
                .is_some_and(|(hash, token_id)| live(hash, Entry::TokenId(token_id)))
    }

    /// Whether pruning at `horizon` might remove something.
    pub fn has_lapsed_entries(&self, horizon: Time) -> bool {
        self.first_expiry.is_some_and(|first| first <= horizon)
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    fn record(&self, at: u32) -> (Key<'_>, Time) {
        record(&self.records, at as usize)
    }

    fn insert_key(&mut self, key: Key<'_>, expires: Time) -> Result<(), SetFull> {
        let Self { records, table, first_expiry, kinds } = self;
        kinds[usize::from(key.0)] = true;
        let hash = hash_of(key);
        if let Some(&at) = table.find(hash, |&at| record(records, at as usize).0 == key) {
            let at = at as usize;
            let later = expires.max(record(records, at).1);
            records[at..at + 8].copy_from_slice(&later.micros().to_le_bytes());
            return Ok(());
        }
        let at = u32::try_from(records.len()).map_err(|_| SetFull)?;
        let length = u16::try_from(key.1.len()).map_err(|_| SetFull)?;
        records.extend_from_slice(&expires.micros().to_le_bytes());
        records.extend_from_slice(&length.to_le_bytes());
        records.push(key.0);
        records.extend_from_slice(key.1);
        table.insert_unique(hash, at, |&at| hash_of(record(records, at as usize).0));
        *first_expiry = Some(first_expiry.map_or(expires, |first| first.min(expires)));
        Ok(())
    }
}

fn record(records: &[u8], at: usize) -> (Key<'_>, Time) {
    let head = &records[at..at + HEAD];
    let expires = i64::from_le_bytes(std::array::from_fn(|byte| head[byte]));
    let length = usize::from(u16::from_le_bytes([head[8], head[9]]));
    ((head[10], &records[at + HEAD..at + HEAD + length]), Time::from_micros(expires))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::policy::revocation::RevocationId;

    const fn at(seconds: i64) -> Time {
        Time::from_seconds(seconds)
    }

    #[test]
    fn a_jti_covers_every_issuer_and_an_id_covers_one() {
        let token = |iss, jti| Identity::for_test(json!({"iss": iss, "jti": jti}));
        let mut set = RevocationSet::default();
        set.insert(Entry::TokenId("one"), Time::MAX).unwrap();
        set.insert(Entry::Id(&RevocationId::of_token_id("a", "two")), Time::MAX).unwrap();
        let listed = [("a", "one"), ("b", "one"), ("a", "two"), ("b", "two"), ("a", "on")]
            .map(|(iss, jti)| set.lists(&token(iss, jti), at(0)));
        assert_eq!(listed, [true, true, true, false, false]);
    }

    #[test]
    fn the_later_expiry_holds_and_pruning_keeps_what_is_live() {
        let mut set = RevocationSet::default();
        for (jti, expires) in [("kept", 10), ("kept", 30), ("kept", 20), ("gone", 25)] {
            set.insert(Entry::TokenId(jti), at(expires)).unwrap();
        }
        let kept = Identity::for_test(json!({"jti": "kept"}));
        assert!(set.lists(&kept, at(29)) && !set.lists(&kept, at(30)));

        let mut pruned = RevocationSet::default();
        pruned.absorb(&set, at(25)).unwrap();
        assert_eq!((set.len(), pruned.len()), (2, 1));
        assert!(pruned.lists(&kept, at(25)) && !pruned.has_lapsed_entries(at(29)));
    }

    #[test]
    fn absorbing_a_set_loses_no_entry() {
        let (mut set, mut merged) = (RevocationSet::default(), RevocationSet::default());
        let ids = ["a", "bcd", "ef", "ghijklmnopqrstuvwxyz"];
        ids.iter().for_each(|jti| set.insert(Entry::TokenId(jti), at(10)).unwrap());
        assert!(merged.is_empty());
        merged.absorb(&set, at(9)).unwrap();
        assert!(!merged.is_empty() && merged.has_lapsed_entries(at(10)));
        for jti in ids {
            assert!(merged.lists(&Identity::for_test(json!({"jti": jti})), at(9)), "{jti}");
        }
    }
}
