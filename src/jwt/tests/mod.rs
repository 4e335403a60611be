//! Makes keys and tokens for the tests of this folder. The tests pass the time in, and read no
//! clock.

mod keys;
mod tokens;
mod verifier;

use std::sync::{Arc, LazyLock};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm::{ES256, ES384, EdDSA, HS256, HS384, HS512};
use jsonwebtoken::{Algorithm, EncodingKey};
use rcgen::KeyPair;
use serde_json::{Value, json};

use super::*;
use crate::policy::time::Time;

const ISSUER: &str = "https://idp.example";
const OK: &str = "ok";
/// Between the usual token's `iat` of 1000 and its `exp` of 2000.
const NOW: Time = Time::from_seconds(1500);

/// Both halves of a key.
struct Pair {
    algorithm: Algorithm,
    private: EncodingKey,
    public: Key,
}

impl Pair {
    fn new(algorithm: Algorithm) -> Self {
        // Making an RSA key is slow.
        static RSA: LazyLock<KeyPair> = LazyLock::new(|| generate(&rcgen::PKCS_RSA_SHA256));
        let of = |pair: &KeyPair, private: fn(&[u8]) -> EncodingKey| Self {
            algorithm,
            private: private(pair.serialized_der()),
            public: Key::from_pem(&pair.public_key_pem()).unwrap(),
        };
        match algorithm {
            HS256 | HS384 | HS512 => Self { algorithm, ..Self::secret(0) },
            ES256 => of(&generate(&rcgen::PKCS_ECDSA_P256_SHA256), EncodingKey::from_ec_der),
            ES384 => of(&generate(&rcgen::PKCS_ECDSA_P384_SHA384), EncodingKey::from_ec_der),
            EdDSA => of(&generate(&rcgen::PKCS_ED25519), EncodingKey::from_ed_der),
            // An RSA key in PKCS #8 is its PKCS #1 form behind a header of fixed length.
            _ => of(&RSA, |der| EncodingKey::from_rsa_der(&der[26..])),
        }
    }

    fn secret(byte: u8) -> Self {
        let private = EncodingKey::from_secret(&[byte; 64]).unwrap();
        Self { algorithm: HS256, private, public: Key::from_secret(&[byte; 64]).unwrap() }
    }

    /// A good token with these changes to its claims. A change to `null` removes the claim.
    fn token(&self, claims: Value) -> Vec<u8> {
        self.token_with_header(json!({}), claims)
    }

    fn token_with_header(&self, header: Value, claims: Value) -> Vec<u8> {
        install_provider();
        let usual = json!({"iss": ISSUER, "aud": "orders", "iat": 1000, "exp": 2000});
        let parts = [patch(json!({"alg": self.algorithm}), header), patch(usual, claims)];
        let signed = parts.map(|part| base64url(part.to_string())).join(".");
        let signature =
            jsonwebtoken::crypto::sign(signed.as_bytes(), &self.private, self.algorithm);
        format!("{signed}.{}", signature.unwrap()).into()
    }
}

fn generate(kind: &'static rcgen::SignatureAlgorithm) -> KeyPair {
    KeyPair::generate_for(kind).unwrap()
}

fn rules() -> IssuerRules {
    IssuerRules::new(vec![ISSUER.into()], Some(["orders"].into_iter().collect()))
}

fn issuer(rules: IssuerRules, keys: &[&Key]) -> Issuer {
    let cell = Arc::<KeyCell>::default();
    cell.replace(ring(keys));
    Issuer { rules, keys: cell }
}

fn ring(keys: &[&Key]) -> KeyRing {
    KeyRing(keys.iter().copied().cloned().collect())
}

/// [`OK`], or what the client is told.
fn outcome<T>(result: Result<T, impl Into<VerifyError>>) -> String {
    result.map_or_else(|error| error.into().denial.to_string(), |_| OK.into())
}

fn at(seconds: i64) -> Time {
    Time::from_seconds(seconds)
}

fn just_before(seconds: i64) -> Time {
    Time::from_micros(at(seconds).micros() - 1)
}

fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

fn patch(mut base: Value, changes: Value) -> Value {
    let members = base.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    base
}
