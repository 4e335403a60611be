//! Provides an issuer with fixed keys that protect nothing.
//!
//! Both of its signature algorithms are deterministic, so a target can compute the only signature
//! that may verify.

use std::sync::{Arc, LazyLock};

use aws_lc_rs::hmac;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use bailiff::jwt::{
    CacheSize, Issuer, IssuerRules, Key, KeyOrigin, KeyRing, KeySet, Verifier, install_provider,
};
use bailiff::policy::forward::Forwarding;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;

pub const NAME: &str = "idp";
pub const AUDIENCE: &str = "api";
pub const SECRET: &[u8; 32] = b"a secret that only fuzzers share";

static PAIR: LazyLock<Ed25519KeyPair> =
    LazyLock::new(|| Ed25519KeyPair::from_seed_unchecked(SECRET).unwrap());

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn public_key() -> &'static [u8] {
    PAIR.public_key().as_ref()
}

pub fn keys() -> Vec<Key> {
    let jwks = json!([
        {"kty": "oct", "k": encode(SECRET), "alg": "HS256"},
        {"kty": "OKP", "crv": "Ed25519", "x": encode(public_key()), "kid": "ed"},
    ]);
    KeySet::from_json(&jwks, KeyOrigin::File).unwrap().keys
}

/// A verifier that trusts `keys` for this issuer, and caches up to `cached` tokens.
pub fn verifier(keys: Vec<Key>, cached: usize) -> Verifier {
    install_provider();
    let rules = IssuerRules::new(vec![NAME.into()], Some([AUDIENCE].into_iter().collect()));
    let issuer = Issuer { rules, keys: Arc::default() };
    issuer.keys.replace(KeyRing(keys));
    let cache = CacheSize { tokens: cached, bytes: 1 << 20 };
    Verifier::new(vec![issuer], None, Forwarding::default(), cache)
}

pub fn hs256(secret: &[u8], signed: &str) -> String {
    encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), signed.as_bytes()))
}

pub fn ed25519(signed: &str) -> String {
    encode(PAIR.sign(signed.as_bytes()))
}
