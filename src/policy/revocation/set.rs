//! Holds the entries of revocation files, packed for lists of millions.
//!
//! The entries lie end to end in one buffer, and a hash table holds their offsets. An entry costs
//! its own bytes and about twenty more. A `HashMap` of strings would need an allocation for each
//! entry, and a Bloom filter would refuse some tokens that nobody revoked.
//!
//! A record in the buffer has this layout. Numbers are little-endian.
//!
//! ```text
//! | expiry in microseconds (8) | length of the key (2) | kind (1) | key (length) |
//! ```
//!
//! Invariants:
//!
//! - The buffer holds only whole records, and the table holds the offset of each record once.
//! - No two records have the same key. A key that is inserted twice keeps the later expiry.
//! - Records are never removed. To prune a set, a new set absorbs its live entries.
//! - The table hashes a key as [`Entry::hash`] does, because a token brings its hashes with it.
//! - `first_expiry` is not later than the expiry of any record.

use hashbrown::HashTable;

use super::entry::{Entry, EntryKind, Key};
use crate::policy::hash_of;
use crate::policy::identity::Identity;
use crate::policy::time::Time;
use crate::policy::warrant::TokenField;

// Where the parts of a record start. The expiry is at 0.
const LENGTH_AT: usize = size_of::<i64>();
const KIND_AT: usize = LENGTH_AT + size_of::<u16>();
const HEADER_BYTES: usize = KIND_AT + size_of::<u8>();

/// A set of entries, each with an expiry.
#[derive(Default)]
pub struct RevocationSet {
    records: Vec<u8>,
    offsets: HashTable<u32>,
    first_expiry: Option<Time>,
    /// Whether there is any entry of each kind. Most lists use only one kind, and each lookup that
    /// is skipped saves a miss in the CPU's cache.
    has_kind: [bool; EntryKind::ALL.len()],
}

#[derive(Debug, thiserror::Error)]
#[error("an entry is over 64 KiB, or all of them together are over 4 GiB")]
pub struct SetFull;

struct Record<'a> {
    key: Key<'a>,
    expires: Time,
}

impl RevocationSet {
    /// Reserves room for `entries` entries whose keys come to at most `bytes` in all.
    pub fn with_capacity(entries: usize, bytes: usize) -> Self {
        Self {
            records: Vec::with_capacity(entries * HEADER_BYTES + bytes),
            offsets: HashTable::with_capacity(entries),
            ..Self::default()
        }
    }

    /// If the set already has the entry, the later of the two expiries applies.
    pub fn insert(&mut self, entry: Entry<'_>, expires: Time) -> Result<(), SetFull> {
        self.insert_key(entry.key(), expires)
    }

    /// Adds the entries of `other` that expire after `horizon`. After an error, some of them may
    /// have been added.
    pub fn absorb(&mut self, other: &Self, horizon: Time) -> Result<(), SetFull> {
        let mut offset = 0;
        while offset < other.records.len() {
            let Record { key, expires } = Record::read(&other.records, offset);
            if expires > horizon {
                self.insert_key(key, expires)?;
            }
            offset += HEADER_BYTES + key.bytes.len();
        }
        Ok(())
    }

    /// Whether an entry that expires after `horizon` names this token, or the outside token that
    /// the authority made it from.
    ///
    /// Only files reach from a token to what was made from it, because nothing else acts on a line
    /// in a file. The authority ends derived tokens by itself, and knows when to spare them: a
    /// holder's revocation of an outside token leaves its session alive.
    pub fn lists(&self, identity: &Identity, horizon: Time) -> bool {
        EntryKind::ALL.into_iter().any(|kind| {
            self.has_kind[kind as usize]
                && (self.expiry_for(identity, kind).is_some_and(|expires| expires > horizon)
                    || self.lists_source(identity, kind, horizon))
        })
    }

    /// Whether pruning at `horizon` might remove something.
    pub fn has_expired_entries(&self, horizon: Time) -> bool {
        self.first_expiry.is_some_and(|first| first <= horizon)
    }

    pub fn len(&self) -> usize {
        self.offsets.len()
    }

    pub fn is_empty(&self) -> bool {
        self.offsets.is_empty()
    }

    /// The expiry of the entry of this kind that names the token, if there is such an entry.
    fn expiry_for(&self, identity: &Identity, kind: EntryKind) -> Option<Time> {
        let keys = &identity.revocation;
        let offset = match kind {
            EntryKind::Id => self.find(keys.id_hash, Entry::Id(&keys.id).key()),
            EntryKind::TokenId => {
                let entry = Entry::TokenId(identity.token_id.as_deref()?);
                self.find(keys.token_id_hash?, entry.key())
            }
        };
        Some(Record::read(&self.records, offset?).expires)
    }

    /// Whether a live entry of this kind names a token that this token was made from.
    fn lists_source(&self, identity: &Identity, kind: EntryKind, horizon: Time) -> bool {
        let is_listed = |entry: Entry<'_>| {
            let offset = self.find(entry.hash(), entry.key());
            offset.is_some_and(|offset| Record::read(&self.records, offset).expires > horizon)
        };
        match kind {
            EntryKind::Id => {
                identity.inherited_revocation_ids().iter().map(Entry::Id).any(is_listed)
            }
            EntryKind::TokenId => {
                let token_ids = identity.inherited(TokenField::TokenId);
                token_ids.iter().any(|token_id| is_listed(Entry::TokenId(token_id)))
            }
        }
    }

    /// The offset of the record with this key.
    fn find(&self, hash: u64, key: Key<'_>) -> Option<usize> {
        let has_key = |&offset: &u32| Record::read(&self.records, offset as usize).key == key;
        self.offsets.find(hash, has_key).map(|&offset| offset as usize)
    }

    fn insert_key(&mut self, key: Key<'_>, expires: Time) -> Result<(), SetFull> {
        self.has_kind[usize::from(key.kind)] = true;
        let hash = hash_of(key);
        if let Some(offset) = self.find(hash, key) {
            let later = expires.max(Record::read(&self.records, offset).expires);
            self.records[offset..offset + LENGTH_AT].copy_from_slice(&later.micros().to_le_bytes());
            return Ok(());
        }

        let offset = u32::try_from(self.records.len()).map_err(|_| SetFull)?;
        Record { key, expires }.append_to(&mut self.records)?;
        let rehash = |&offset: &u32| hash_of(Record::read(&self.records, offset as usize).key);
        self.offsets.insert_unique(hash, offset, rehash);
        self.first_expiry = Some(self.first_expiry.map_or(expires, |first| first.min(expires)));
        Ok(())
    }
}

impl<'a> Record<'a> {
    /// `offset` must be the start of a record.
    fn read(records: &'a [u8], offset: usize) -> Self {
        let key_at = offset + HEADER_BYTES;
        let header = &records[offset..key_at];
        let micros = i64::from_le_bytes(std::array::from_fn(|byte| header[byte]));
        let length = usize::from(u16::from_le_bytes([header[LENGTH_AT], header[LENGTH_AT + 1]]));
        let key = Key { kind: header[KIND_AT], bytes: &records[key_at..key_at + length] };
        Self { key, expires: Time::from_micros(micros) }
    }

    /// Writes nothing if the key is too long.
    fn append_to(&self, records: &mut Vec<u8>) -> Result<(), SetFull> {
        let length = u16::try_from(self.key.bytes.len()).map_err(|_| SetFull)?;
        records.extend_from_slice(&self.expires.micros().to_le_bytes());
        records.extend_from_slice(&length.to_le_bytes());
        records.push(self.key.kind);
        records.extend_from_slice(self.key.bytes);
        Ok(())
    }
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
        assert!(pruned.lists(&kept, at(25)) && !pruned.has_expired_entries(at(29)));
    }

    #[test]
    fn absorbing_a_set_loses_no_entry() {
        let mut set = RevocationSet::default();
        let mut merged = RevocationSet::default();
        let ids = ["a", "bcd", "ef", "ghijklmnopqrstuvwxyz"];
        for jti in ids {
            set.insert(Entry::TokenId(jti), at(10)).unwrap();
        }
        assert!(merged.is_empty());
        merged.absorb(&set, at(9)).unwrap();
        assert!(!merged.is_empty() && merged.has_expired_entries(at(10)));
        for jti in ids {
            assert!(merged.lists(&Identity::for_test(json!({"jti": jti})), at(9)), "{jti}");
        }
    }
}
