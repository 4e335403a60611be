//! The keys of one issuer.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use jsonwebtoken::Algorithm;

use super::key::{Fingerprint, Key};
use super::refetch::RefetchRequests;
use super::token::Unverified;
use crate::policy::time::Time;

/// The most signature checks that one token can cause.
const MAX_TRIES: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct KeyRing(pub Vec<Key>);

/// An issuer's current ring, replaced as its source changes. Empty until the first one arrives.
#[derive(Default)]
pub struct KeyCell {
    ring: ArcSwapOption<KeyRing>,
    pub demand: RefetchRequests,
}

/// The key, and the algorithm, by which a signature was good.
#[derive(Clone, Copy)]
pub(super) struct Signer(Fingerprint, Algorithm);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unsigned {
    NoKeysYet,
    UnknownKey,
    WrongAlgorithm,
    OtherTenant,
    PastGrace,
    BadSignature,
}

impl KeyCell {
    /// Whether the keys changed.
    pub fn replace(&self, ring: KeyRing) -> bool {
        let ring = Arc::new(ring);
        self.ring.swap(Some(ring.clone())) != Some(ring)
    }

    pub fn count(&self) -> usize {
        self.ring.load().as_ref().map_or(0, |ring| ring.0.len())
    }

    /// Whether a signature that was good would still be.
    pub(super) fn trusts(&self, Signer(fingerprint, algorithm): Signer, now: Time) -> bool {
        let fits = |key: &Key| {
            key.fingerprint() == fingerprint && key.allows(algorithm) && key.in_use(now)
        };
        self.ring.load().as_ref().is_some_and(|ring| ring.0.iter().any(fits))
    }

    pub(super) fn signer(&self, token: &Unverified<'_>, now: Time) -> Result<Signer, Unsigned> {
        let ring = self.ring.load();
        let keys = &ring.as_ref().ok_or(Unsigned::NoKeysYet)?.0;
        // A key with no id of its own is a candidate for any token.
        let named = keys.iter().filter(|key| match (token.key_id(), key.id.as_deref()) {
            (Some(wanted), Some(id)) => wanted == id,
            _ => true,
        });
        let fitting = named.clone().filter(|key| key.allows(token.algorithm));
        let mut fault = match (named.count(), fitting.clone().count()) {
            (0, _) => Unsigned::UnknownKey,
            (_, 0) => Unsigned::WrongAlgorithm,
            _ => Unsigned::BadSignature,
        };
        for key in fitting.take(MAX_TRIES) {
            if key.verifies(token.algorithm, token.signed_part, token.signature) {
                fault = match key.serves(token.issuer().unwrap_or_default()) {
                    true if key.in_use(now) => {
                        return Ok(Signer(key.fingerprint(), token.algorithm));
                    }
                    true => Unsigned::PastGrace,
                    false => Unsigned::OtherTenant,
                };
            }
        }
        Err(fault)
    }
}
