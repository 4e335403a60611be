//! Makes keys, tokens and lists like those of `scripts/bench`, and loads them as the gate does.

use std::fs;
use std::sync::Arc;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as aws, EcdsaKeyPair, Ed25519KeyPair, KeyPair};
use aws_lc_rs::{hmac, rsa};
use bailiff::reload;
use bailiff::state::{FeedState, Snapshot, system_time};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use jsonwebtoken::Algorithm;
use serde_json::json;

pub const TOKENS: usize = 1000;
const ISSUER: &str = "https://login.example";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lists {
    Empty,
    /// A million revocations and 100,000 warrants.
    Loaded,
}

pub struct Fixture {
    pub snapshot: Snapshot,
    pub feed: Arc<FeedState>,
    pub tokens: Vec<String>,
    /// A forged token. If the lists are loaded, also a revoked token and a token that a warrant
    /// matches.
    pub refused: Vec<String>,
}

struct Signer {
    algorithm: Algorithm,
    /// The contents of the file that the gate verifies signatures with.
    key_file: String,
    sign: Box<Sign>,
}

type Sign = dyn Fn(&[u8]) -> Vec<u8>;

impl Fixture {
    pub fn new(algorithm: Algorithm, lists: Lists, cache: usize) -> Self {
        let signer = Signer::new(algorithm);
        let mut config = json!({
            "proxy": {"listen": "127.0.0.1:8080", "upstream": "http://127.0.0.1:8081"},
            "issuers": [{
                "issuer": ISSUER,
                "audiences": ["orders"],
                "keys": {"primary": {"file": "key", "alg": algorithm}},
            }],
            "routes": [
                {"path": "/health", "public": true},
                {"path": "/orders/**", "methods": ["GET"], "scopes": ["orders:read"]},
            ],
            "tokens": {"cache": cache},
        });
        let folder = tempfile::tempdir().unwrap();
        let write = |name, text: &str| fs::write(folder.path().join(name), text).unwrap();
        let mut refused = vec![Signer::new(algorithm).mint("user", &token_id())];
        if lists == Lists::Loaded {
            write("revoked.txt", &revocations(1_000_000));
            write("warrants.yaml", &warrants(100_000));
            config["revocations"] = json!(["revoked.txt"]);
            config["warrants"] = json!(["warrants.yaml"]);
            refused.extend([signer.mint("user", "listed"), signer.mint("former-0", &token_id())]);
        }
        write("key", &signer.key_file);
        write("bailiff.yaml", &config.to_string());
        let loaded = reload::load(&folder.path().join("bailiff.yaml"), system_time()).unwrap();
        let tokens = (0..TOKENS).map(|n| signer.mint(&format!("user-{n}"), &token_id())).collect();
        Self { snapshot: loaded.snapshot(), feed: loaded.feed, tokens, refused }
    }
}

impl Signer {
    fn new(algorithm: Algorithm) -> Self {
        let random = SystemRandom::new();
        let (key_file, sign): (_, Box<Sign>) = match algorithm {
            Algorithm::HS256 => {
                let secret = token_id() + &token_id();
                let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
                (secret, Box::new(move |text| hmac::sign(&key, text).as_ref().into()))
            }
            Algorithm::ES256 => {
                let key = EcdsaKeyPair::generate(&aws::ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
                let public = pem(key.public_key().as_der().unwrap().as_ref());
                (public, Box::new(move |text| key.sign(&random, text).unwrap().as_ref().into()))
            }
            Algorithm::EdDSA => {
                let key = Ed25519KeyPair::generate().unwrap();
                let public = pem(key.public_key().as_der().unwrap().as_ref());
                (public, Box::new(move |text| key.sign(text).as_ref().into()))
            }
            _ => {
                let key = rsa::KeyPair::generate(rsa::KeySize::Rsa2048).unwrap();
                let public = pem(key.public_key().as_der().unwrap().as_ref());
                let padding = match algorithm {
                    Algorithm::PS256 => &aws::RSA_PSS_SHA256,
                    _ => &aws::RSA_PKCS1_SHA256,
                };
                let sign = move |text: &[u8]| {
                    let mut signature = vec![0; key.public_modulus_len()];
                    key.sign(padding, &random, text, &mut signature).unwrap();
                    signature
                };
                (public, Box::new(sign))
            }
        };
        Self { algorithm, key_file, sign }
    }

    fn mint(&self, subject: &str, token_id: &str) -> String {
        let now = system_time().seconds();
        let header = json!({"alg": self.algorithm, "kid": "k1", "typ": "JWT"});
        let claims = json!({
            "iss": ISSUER,
            "aud": "orders",
            "sub": subject,
            "tenant": format!("tenant-{}", fastrand::u8(..50)),
            "email": format!("{subject}@corp.example"),
            "scope": "orders:read orders:write",
            "jti": token_id,
            "iat": now,
            "exp": now + 7200,
        });
        let signed =
            [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        format!("{signed}.{}", URL_SAFE_NO_PAD.encode((self.sign)(signed.as_bytes())))
    }
}

fn pem(der: &[u8]) -> String {
    format!("-----BEGIN PUBLIC KEY-----\n{}\n-----END PUBLIC KEY-----\n", STANDARD.encode(der))
}

fn token_id() -> String {
    format!("{:032x}", fastrand::u128(..))
}

fn revocations(count: usize) -> String {
    (1..count).map(|_| token_id() + "\n").chain(["listed\n".into()]).collect()
}

/// A warrant file with every kind of warrant that is indexed before the response.
fn warrants(count: u32) -> String {
    let warrant = |n: u32| {
        let issued = 1_600_000_000 + n * 10;
        let condition = match n % 10 {
            0 | 1 => format!("subject: former-{n}"),
            2 => format!("subject: former-{n}, issued_before: {issued}"),
            3 => format!("tenant: tenant-{}, subject: former-{n}", n % 50),
            4 => format!("tenant: closed-{n}, issued_before: {issued}"),
            5 => format!("email_domain: d{n}.example"),
            6 => format!("ip: {}", std::net::Ipv4Addr::from((10 << 24) + n)),
            7 => format!("claims: {{device: d-{n}}}"),
            8 => format!("path: /legacy/{n}/**, method: POST"),
            _ => format!("issued_after: {issued}, issued_before: {}", issued + 5),
        };
        format!("  - id: w-{n}\n    match: {{{condition}}}\n")
    };
    ["warrants:\n".into()].into_iter().chain((0..count).map(warrant)).collect()
}
