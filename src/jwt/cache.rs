//! Remembers the tokens that are genuine, so that a signature is checked once and not on every
//! request. That includes genuine tokens that are refused, which clients send in retry loops.
//!
//! Invariants:
//!
//! - The cache never remembers that a request was allowed. The verifier checks the key and the
//!   times of every hit, and the gate then checks revocations and warrants as for any other token.
//! - The key of an entry is the whole token, signature included, and is compared in constant time.
//! - Both the number of entries and their estimated size in bytes are bounded.
//! - Only the verifier inserts entries.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use quick_cache::sync::Cache;
use quick_cache::{Equivalent, Weighter};

use super::Verified;
use super::ring::{KeyCell, Signer};
use crate::policy::denial::Denial;

/// A low estimate of an entry's size, from which the table's expected number of entries follows.
const ESTIMATED_ENTRY_BYTES: usize = 1024;

/// The limits of the cache, or how much of them is in use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CacheSize {
    /// As a limit, 0 turns the cache off.
    pub tokens: usize,
    pub bytes: usize,
}

pub(super) struct TokenCache(Cache<CacheKey<Box<[u8]>>, Cached, EntryWeighter>);

#[derive(Clone)]
pub(super) enum Cached {
    /// The token may be outside its times.
    Verified(Arc<Verified>),
    Unacceptable(Arc<Unacceptable>),
}

/// A JWT with a good signature that the issuer's rules refuse at any time, as for its audience.
pub(super) struct Unacceptable {
    pub keys: Arc<KeyCell>,
    pub signer: Signer,
    pub denial: Denial,
}

/// The bytes of a token. An entry owns them, and a lookup borrows them.
#[derive(Clone)]
struct CacheKey<T>(T);

/// `quick_cache` limits only the total weight. Every entry weighs at least the limit in bytes
/// divided by the limit in tokens, so that one limit bounds the number of entries as well.
#[derive(Clone)]
struct EntryWeighter {
    min_weight: usize,
}

impl TokenCache {
    /// Returns `None` if the cache is turned off.
    pub fn new(size: CacheSize) -> Option<Self> {
        let min_weight = size.bytes.checked_div(size.tokens)?.max(1);
        let capacity = size.bytes.min(min_weight.saturating_mul(size.tokens));
        let expected_entries = size.tokens.min(capacity / ESTIMATED_ENTRY_BYTES);
        let weighter = EntryWeighter { min_weight };
        Some(Self(Cache::with_weighter(expected_entries, capacity as u64, weighter)))
    }

    pub fn get(&self, token: &[u8]) -> Option<Cached> {
        self.0.get(&CacheKey(token))
    }

    pub fn insert(&self, token: &[u8], cached: Cached) {
        self.0.insert(CacheKey(token.into()), cached);
    }

    pub fn retain(&self, keep: impl Fn(&Cached) -> bool) {
        self.0.retain(|_, cached| keep(cached));
    }

    pub fn usage(&self) -> CacheSize {
        CacheSize { tokens: self.0.len(), bytes: self.0.weight() as usize }
    }
}

impl Weighter<CacheKey<Box<[u8]>>, Cached> for EntryWeighter {
    fn weight(&self, token: &CacheKey<Box<[u8]>>, cached: &Cached) -> u64 {
        let value = match cached {
            Cached::Verified(verified) => verified.weight(),
            Cached::Unacceptable(refused) => {
                size_of::<Unacceptable>() + refused.denial.detail().len()
            }
        };
        (token.0.len() + value).max(self.min_weight) as u64
    }
}

impl<T: AsRef<[u8]>> Hash for CacheKey<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(self.0.as_ref());
    }
}

impl Equivalent<CacheKey<Box<[u8]>>> for CacheKey<&[u8]> {
    fn equivalent(&self, other: &CacheKey<Box<[u8]>>) -> bool {
        constant_time_eq::constant_time_eq(self.0, &other.0)
    }
}

impl PartialEq for CacheKey<Box<[u8]>> {
    fn eq(&self, other: &Self) -> bool {
        CacheKey(&*self.0).equivalent(other)
    }
}

impl Eq for CacheKey<Box<[u8]>> {}
