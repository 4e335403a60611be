//! Checks that the gate accepts only claims that a second parser also finds valid, and that the
//! upstream reads back the same values.
//!
//! The first line of the input is a token's header, and the rest is its payload. The target signs
//! them, so that the fuzzer gets past the signature.

#![no_main]

use std::sync::LazyLock;

use bailiff::jwt::{Verified, Verifier};
use bailiff::policy::claim::{Claim, Claims};
use bailiff_fuzz::NOW;
use bailiff_fuzz::input::stretched;
use bailiff_fuzz::issuer::{AUDIENCE, NAME, SECRET, encode, hs256, keys, public_key, verifier};
use percent_encoding::percent_decode;
use serde_json::Value;

const LEEWAY: f64 = 30.0;

static VERIFIER: LazyLock<Verifier> = LazyLock::new(|| verifier(keys(), 0));

libfuzzer_sys::fuzz_target!(|input: &str| {
    let input = stretched(input);
    let Some((header, payload)) = input.split_once('\n') else { return };
    let signed = format!("{}.{}", encode(header), encode(payload));
    let verify = |signature: &str| VERIFIER.verify(format!("{signed}.{signature}").as_bytes(), NOW);

    // Whatever the header says, an empty signature fails, and so does one keyed by the public key.
    assert!(verify("").is_err() && verify(&hs256(public_key(), &signed)).is_err(), "a forgery");

    let Ok((verified, _)) = verify(&hs256(SECRET, &signed)) else { return };
    let claims = &verified.identity().claims;
    let written = Claim::Object(claims.clone()).to_string();
    assert_eq!(Claims::parse(written.as_bytes()).as_ref(), Ok(claims));
    check_headers(&verified);
    // serde_json refuses a number that no float holds, which the gate keeps as text.
    if let (Ok(header), Ok(payload)) = (header.parse(), payload.parse::<Value>()) {
        assert_eq!(payload, Value::Object(claims.to_json()));
        check_acceptable(&header, &payload);
    }
});

/// Applies the rules for a valid token again, to what serde_json reads.
fn check_acceptable(header: &Value, payload: &Value) {
    assert!(header["alg"] == "HS256" && header.get("crit").is_none());
    assert!(payload["iss"] == NAME && payload["cnf"].is_null() && !payload["events"].is_object());
    let audiences = payload["aud"].as_array().map_or(std::slice::from_ref(&payload["aud"]), |a| a);
    assert!(audiences.iter().any(|audience| audience == AUDIENCE));
    let now = NOW.seconds() as f64;
    assert!(payload["exp"].as_f64().unwrap() + LEEWAY > now);
    for start in [&payload["nbf"], &payload["iat"]].into_iter().filter(|start| !start.is_null()) {
        // Times are rounded to microseconds.
        assert!(start.as_f64().unwrap() - LEEWAY <= now + 1e-6);
    }
}

/// Checks that the upstream can decode from the identity headers what the token said.
fn check_headers(verified: &Verified) {
    let identity = verified.identity();
    let decode = |text: &str| percent_decode(text.as_bytes()).decode_utf8().unwrap().into_owned();
    let sent = |wanted: &str| {
        let found = verified.headers().iter().find(|(name, _)| name == wanted);
        found.map_or("", |(_, value)| value.to_str().unwrap()).trim()
    };
    assert_eq!(decode(sent("x-auth-subject")), identity.subject.as_deref().unwrap_or_default());
    let scopes: Vec<_> = sent("x-auth-scopes").split_terminator(' ').map(decode).collect();
    assert_eq!(scopes, identity.scopes[..]);
    if identity.tenants.len() > 1 {
        let tenants: Vec<_> = sent("x-auth-tenant").split(',').map(decode).collect();
        assert_eq!(tenants, identity.tenants[..]);
    }
}
