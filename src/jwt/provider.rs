//! Plugs into `jsonwebtoken`, so that a public key is parsed once and not for every token.
//!
//! The crate's own aws-lc backend parses the key on each verification. This provider is that
//! backend with one change: each thread keeps the keys that it has parsed.
//!
//! Invariants:
//!
//! - A parsed key is reused only for the same algorithm and exactly the same bytes.
//! - Being kept here does not make a key trusted. The key ring decides that before a key gets here.
//! - A thread keeps at most [`MAX_PARSED_KEYS`] keys, and shares none, so verifying takes no lock.
//! - HMAC, and a key that does not fit its algorithm, go to the crate's own backend.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::LazyLock;

use aws_lc_rs::signature::{self as aws, ParsedPublicKey, VerificationAlgorithm};
use jsonwebtoken::crypto::aws_lc::DEFAULT_PROVIDER;
use jsonwebtoken::crypto::{CryptoProvider, JwtVerifier};
use jsonwebtoken::errors::{ErrorKind, Result};
use jsonwebtoken::{Algorithm, DecodingKey, signature};

const MAX_PARSED_KEYS: usize = 64;

#[derive(Clone)]
struct ParsedKey {
    algorithm: Algorithm,
    key: Rc<ParsedPublicKey>,
}

thread_local! {
    /// The newest key comes first. Keys are found by their bytes, because `jsonwebtoken` tells the
    /// provider nothing else about a key.
    static PARSED_KEYS: RefCell<Vec<ParsedKey>> = const { RefCell::new(Vec::new()) };
}

/// Call this before any token is signed or verified. A later call leaves the slower default in
/// place.
pub fn install_provider() {
    static PROVIDER: LazyLock<CryptoProvider> =
        LazyLock::new(|| CryptoProvider { verifier_factory: verifier, ..DEFAULT_PROVIDER.clone() });
    let _ = PROVIDER.install_default();
}

/// How aws-lc verifies an algorithm. Returns `None` for HMAC, which has no public key.
pub(super) fn scheme(algorithm: Algorithm) -> Option<&'static dyn VerificationAlgorithm> {
    Some(match algorithm {
        Algorithm::RS256 => &aws::RSA_PKCS1_2048_8192_SHA256,
        Algorithm::RS384 => &aws::RSA_PKCS1_2048_8192_SHA384,
        Algorithm::RS512 => &aws::RSA_PKCS1_2048_8192_SHA512,
        Algorithm::PS256 => &aws::RSA_PSS_2048_8192_SHA256,
        Algorithm::PS384 => &aws::RSA_PSS_2048_8192_SHA384,
        Algorithm::PS512 => &aws::RSA_PSS_2048_8192_SHA512,
        Algorithm::ES256 => &aws::ECDSA_P256_SHA256_FIXED,
        Algorithm::ES384 => &aws::ECDSA_P384_SHA384_FIXED,
        Algorithm::EdDSA => &aws::ED25519,
        _ => return None,
    })
}

fn verifier(&algorithm: &Algorithm, key: &DecodingKey) -> Result<Box<dyn JwtVerifier>> {
    if key.family() == algorithm.family()
        && let Some(scheme) = scheme(algorithm)
        && let Ok(bytes) = key.try_get_as_bytes()
    {
        return Ok(Box::new(parse_or_reuse(algorithm, scheme, bytes)?));
    }
    (DEFAULT_PROVIDER.verifier_factory)(&algorithm, key)
}

fn parse_or_reuse(
    algorithm: Algorithm,
    scheme: &'static dyn VerificationAlgorithm,
    bytes: &[u8],
) -> Result<ParsedKey> {
    PARSED_KEYS.with_borrow_mut(|kept| {
        let is_same =
            |parsed: &&ParsedKey| parsed.algorithm == algorithm && (*parsed.key).as_ref() == bytes;
        if let Some(parsed) = kept.iter().find(is_same) {
            return Ok(parsed.clone());
        }
        let key = ParsedPublicKey::new(scheme, bytes).map_err(|_| ErrorKind::InvalidKeyFormat)?;
        let parsed = ParsedKey { algorithm, key: Rc::new(key) };
        kept.truncate(MAX_PARSED_KEYS - 1);
        kept.insert(0, parsed.clone());
        Ok(parsed)
    })
}

impl signature::Verifier<Vec<u8>> for ParsedKey {
    fn verify(
        &self,
        signed: &[u8],
        signature: &Vec<u8>,
    ) -> std::result::Result<(), signature::Error> {
        self.key.verify_sig(signed, signature).map_err(|_| signature::Error::new())
    }
}

impl JwtVerifier for ParsedKey {
    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parsed_keys_are_reused_and_bounded() {
        let kept = |key: &DecodingKey| {
            assert_eq!(verifier(&Algorithm::EdDSA, key).unwrap().algorithm(), Algorithm::EdDSA);
            PARSED_KEYS.with_borrow(Vec::len)
        };
        for count in 1..MAX_PARSED_KEYS + 3 {
            let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
            let key = DecodingKey::from_ed_der(pair.public_key_raw());
            assert_eq!([kept(&key), kept(&key)], [count.min(MAX_PARSED_KEYS); 2]);
        }
    }
}
