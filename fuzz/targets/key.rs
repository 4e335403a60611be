//! Checks that a public key is never taken for a secret, and that no key accepts a forgery.
//!
//! The input is a key file or a fetched JWKS.

#![no_main]

use bailiff::config::{KeyFile, keys};
use bailiff::jwt::{Algorithms, Key, KeyOrigin};
use bailiff_fuzz::NOW;
use bailiff_fuzz::input::stretched;
use bailiff_fuzz::issuer::{AUDIENCE, NAME, encode, verifier};
use serde_json::json;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = str::from_utf8(input).ok().map(stretched);
    let read = |algorithm| {
        let file = KeyFile { path: "key".into(), algorithm, id: None, until: None };
        let bytes = text.as_ref().map_or(input, String::as_bytes);
        keys::parse(bytes, &file).map_or(Vec::new(), |set| set.keys)
    };
    let found = read(None);
    if !found.iter().all(is_secret) {
        assert_eq!(read(Algorithms::named("HS256")), [], "a public key was taken for a secret");
    }
    if let Some(text) = &text
        && let Ok(fetched) = keys::key_set(text, KeyOrigin::Url)
    {
        let in_file = keys::key_set(text, KeyOrigin::File).unwrap().keys;
        if fetched.keys.is_empty() {
            let json: serde_json::Value = serde_json::from_str(text).unwrap();
            assert!(json["keys"].is_array(), "only a JWKS may withdraw every key");
        }
        assert!(fetched.keys.iter().all(|key| !is_secret(key) && in_file.contains(key)));
    }
    if !found.is_empty() {
        check_forgeries_fail(found);
    }
});

fn is_secret(key: &Key) -> bool {
    key.clone().only_for(Algorithms::HMAC).is_ok()
}

/// A key that was accepted must be safe to use, however odd it is.
fn check_forgeries_fail(keys: Vec<Key>) {
    let verifier = verifier(keys, 0);
    let payload = encode(json!({"iss": NAME, "aud": AUDIENCE, "exp": 2e9}).to_string());
    for (name, bytes) in
        [("HS256", 32), ("RS256", 256), ("ES256", 64), ("ES384", 96), ("EdDSA", 64)]
    {
        let header = encode(json!({"alg": name}).to_string());
        let token = format!("{header}.{payload}.{}", encode(vec![1; bytes]));
        assert!(verifier.verify(token.as_bytes(), NOW).is_err(), "a forgery");
    }
}
