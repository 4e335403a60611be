//! Holds the keys of one issuer, and finds the key that signed a token.
//!
//! Invariants:
//!
//! - A ring is replaced whole, so a request sees either the old keys or the new keys, without a
//!   lock.
//! - A token's header only narrows down the issuer's keys. It never supplies a key.
//! - One token causes at most [`MAX_TRIES`] signature checks per attempt.
//! - A [`Signer`] is made only from a good signature. It names the key by its material and not by
//!   its id, so a new key under an old id does not inherit the old key's cached tokens.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use jsonwebtoken::Algorithm;

use super::key::{Fingerprint, Key};
use super::refetch::RefetchRequests;
use super::token::Unverified;
use crate::policy::time::Time;

const MAX_TRIES: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct KeyRing(pub Vec<Key>);

/// An issuer's current ring, which is replaced when its source changes. The cell is empty until the
/// first ring arrives.
#[derive(Default)]
pub struct KeyCell {
    ring: ArcSwapOption<KeyRing>,
    pub refetch: RefetchRequests,
}

/// The key and the algorithm that verified a signature.
#[derive(Clone, Copy)]
pub(super) struct Signer {
    fingerprint: Fingerprint,
    algorithm: Algorithm,
}

/// Why none of the issuer's keys verifies a token.
#[derive(Clone, Copy)]
pub(super) enum SignatureError {
    NoKeysYet,
    UnknownKey,
    WrongAlgorithm,
    OtherTenant,
    KeyRetired,
    BadSignature,
}

impl KeyCell {
    /// Returns whether the keys changed.
    pub fn replace(&self, ring: KeyRing) -> bool {
        let ring = Arc::new(ring);
        let previous = self.ring.swap(Some(ring.clone()));
        previous != Some(ring)
    }

    /// Whether a ring has arrived. That ring is empty if the issuer has withdrawn all of its keys.
    pub fn is_loaded(&self) -> bool {
        self.ring.load().is_some()
    }

    pub fn count(&self) -> usize {
        self.ring.load().as_ref().map_or(0, |ring| ring.0.len())
    }

    /// Whether a signature that `signer` verified earlier would still be accepted.
    pub(super) fn trusts(&self, signer: Signer, now: Time) -> bool {
        let Signer { fingerprint, algorithm } = signer;
        let is_signer = |key: &Key| {
            key.fingerprint() == fingerprint && key.allows(algorithm) && key.in_use(now)
        };
        self.ring.load().as_ref().is_some_and(|ring| ring.0.iter().any(is_signer))
    }

    pub(super) fn find_signer(
        &self,
        token: &Unverified<'_>,
        now: Time,
    ) -> Result<Signer, SignatureError> {
        let ring = self.ring.load();
        let keys = &ring.as_ref().ok_or(SignatureError::NoKeysYet)?.0;
        let matching_id = keys.iter().filter(|key| key.matches_id(token.key_id()));
        if matching_id.clone().next().is_none() {
            return Err(SignatureError::UnknownKey);
        }
        let candidates = matching_id.filter(|key| key.allows(token.algorithm));
        if candidates.clone().next().is_none() {
            return Err(SignatureError::WrongAlgorithm);
        }
        // The ring may hold the same key twice with different limits, so a refusal is not final.
        let mut error = SignatureError::BadSignature;
        for key in candidates.take(MAX_TRIES) {
            if !key.verifies(token.algorithm, token.signed_part, token.signature) {
                continue;
            }
            if !key.serves(token.issuer().unwrap_or_default()) {
                error = SignatureError::OtherTenant;
            } else if !key.in_use(now) {
                error = SignatureError::KeyRetired;
            } else {
                return Ok(Signer { fingerprint: key.fingerprint(), algorithm: token.algorithm });
            }
        }
        Err(error)
    }
}
