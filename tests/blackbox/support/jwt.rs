//! Makes keys, and signs tokens as an outside issuer would.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm::{ES256, ES384, EdDSA, HS256, HS384, HS512};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey};
use rcgen::KeyPair;
use serde_json::{Value, json};

pub const ISSUER: &str = "https://idp.example";
/// The secret that a default fixture trusts. It is long enough for HS512.
pub const SECRET: &str = "a-secret-for-tests-only-0123456789-0123456789-0123456789-0123456789";

pub struct Key {
    pub algorithm: Algorithm,
    pub id: Option<String>,
    /// What a key file holds: the public key in PEM, or the secret.
    pub public: String,
    point: Vec<u8>,
    signing: EncodingKey,
}

/// Making an RSA key is slow, so all tests share one.
static RSA: LazyLock<KeyPair> =
    LazyLock::new(|| KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap());

impl Key {
    pub fn new(algorithm: Algorithm) -> Self {
        let kind = match algorithm {
            HS256 | HS384 | HS512 => return Self { algorithm, ..Self::secret(SECRET) },
            ES256 => &rcgen::PKCS_ECDSA_P256_SHA256,
            ES384 => &rcgen::PKCS_ECDSA_P384_SHA384,
            EdDSA => &rcgen::PKCS_ED25519,
            _ => return Self::from_pair(algorithm, &RSA),
        };
        Self::from_pair(algorithm, &KeyPair::generate_for(kind).unwrap())
    }

    pub fn from_pair(algorithm: Algorithm, pair: &KeyPair) -> Self {
        let signing = match algorithm {
            ES256 | ES384 => EncodingKey::from_ec_der(pair.serialized_der()),
            EdDSA => EncodingKey::from_ed_der(pair.serialized_der()),
            // An RSA key in PKCS #8 is its PKCS #1 form behind a header of fixed length.
            _ => EncodingKey::from_rsa_der(&pair.serialized_der()[26..]),
        };
        Self {
            algorithm,
            id: None,
            public: pair.public_key_pem(),
            point: pair.public_key_raw().into(),
            signing,
        }
    }

    pub fn with_id(self, id: &str) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// Makes an ES256 key whose tokens carry this `kid`.
    pub fn named(id: &str) -> Self {
        Self::new(ES256).with_id(id)
    }

    pub fn secret(secret: impl AsRef<[u8]>) -> Self {
        let public = String::from_utf8_lossy(secret.as_ref()).into();
        let signing = EncodingKey::from_secret(secret.as_ref()).unwrap();
        Self { algorithm: HS256, id: None, public, point: Vec::new(), signing }
    }

    pub fn jwk(&self) -> Value {
        let (x, y) = self.point.get(1..).map_or((&[][..], &[][..]), |xy| xy.split_at(xy.len() / 2));
        let elliptic =
            |curve| json!({"kty": "EC", "crv": curve, "x": base64url(x), "y": base64url(y)});
        let jwk = match self.algorithm {
            ES256 => elliptic("P-256"),
            ES384 => elliptic("P-384"),
            EdDSA => json!({"kty": "OKP", "crv": "Ed25519", "x": base64url(&self.point)}),
            other => json!(Jwk::from_encoding_key(&self.signing, other).unwrap()),
        };
        patch(jwk, json!({"kid": self.id, "alg": self.algorithm}))
    }

    /// Signs a token with the default [`claims`] and these changes.
    pub fn token(&self, changes: Value) -> String {
        self.token_with_header(json!({}), changes)
    }

    pub fn token_with_header(&self, header: Value, changes: Value) -> String {
        let header = patch(json!({"alg": self.algorithm, "typ": "JWT", "kid": self.id}), header);
        self.sign(&header.to_string(), &claims(changes).to_string())
    }

    /// Signs any text, for tokens that a JSON library would not write.
    pub fn sign(&self, header: &str, payload: &str) -> String {
        let signed = format!("{}.{}", base64url(header), base64url(payload));
        let signature =
            jsonwebtoken::crypto::sign(signed.as_bytes(), &self.signing, self.algorithm);
        format!("{signed}.{}", signature.unwrap())
    }
}

/// Signs a token that a default fixture accepts, with these changes to its claims.
pub fn token(changes: Value) -> String {
    Key::secret(SECRET).token(changes)
}

pub fn token_for(subject: &str) -> String {
    token(json!({"sub": subject}))
}

/// Returns Alice's claims with a fresh `jti`. A change to `null` removes the claim.
pub fn claims(changes: Value) -> Value {
    let usual = json!({
        "iss": ISSUER, "aud": "orders", "sub": "alice", "iat": now(), "exp": now() + 3600,
        "jti": format!("{:016x}", fastrand::u64(..)),
    });
    patch(usual, changes)
}

pub fn jwks(keys: &[&Key]) -> String {
    json!({"keys": keys.iter().map(|key| key.jwk()).collect::<Vec<_>>()}).to_string()
}

pub fn now() -> u64 {
    jsonwebtoken::get_current_timestamp()
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

fn patch(mut base: Value, changes: Value) -> Value {
    let members = base.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    base
}
