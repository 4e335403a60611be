//! Checks that only a correctly signed token is accepted, with or without the cache.
//!
//! The input is a token as a client sends it.

#![no_main]

use std::sync::LazyLock;

use bailiff::jwt::Verifier;
use bailiff_fuzz::NOW;
use bailiff_fuzz::issuer::{SECRET, ed25519, hs256, keys, verifier};

/// This verifier's cache holds the genuine seeds. A mutated seed must not be taken for one of them.
static CACHING: LazyLock<Verifier> = LazyLock::new(|| verifier(keys(), 100));
static UNCACHED: LazyLock<Verifier> = LazyLock::new(|| verifier(keys(), 0));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let token = input.trim_ascii_end();
    let verdict = |verifier: &Verifier| match verifier.verify(token, NOW) {
        Ok((verified, _)) => Ok(verified.identity().revocation.id),
        Err(error) => Err(error.denial.detail()),
    };
    let uncached = verdict(&UNCACHED);
    assert_eq!(uncached, verdict(&CACHING));
    if uncached.is_ok() {
        let (signed, signature) = str::from_utf8(token).unwrap().rsplit_once('.').unwrap();
        let signature = signature.trim_end_matches('=');
        assert!(signature == hs256(SECRET, signed) || signature == ed25519(signed), "a forgery");
    }
});
