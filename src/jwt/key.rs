//! One verification key, and the limits on its use.
//!
//! Invariants:
//!
//! - A key's type decides its algorithms, and afterwards they can only be narrowed. A token's
//!   header therefore can't make a public key act as an HMAC secret.
//! - A key that is too weak can't be built. That is a short secret, a small RSA modulus, a point
//!   that is not on its curve, or an Ed25519 point of small order.
//! - Neither an error nor `Debug` shows key material.
//!
//! `jsonwebtoken` and aws-lc do all the cryptography. This module adds the checks and the limits.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::ParsedPublicKey;
use jsonwebtoken::{Algorithm, DecodingKey};

use super::algorithms::Algorithms;
use super::provider;
use crate::policy::time::Time;

const MIN_SECRET_BYTES: usize = 32;
const RSA_BITS: RangeInclusive<usize> = 2048..=8192;

#[derive(Clone)]
pub struct Key {
    pub id: Option<Box<str>>,
    /// When a secondary key stops verifying.
    pub until: Option<Time>,
    algorithms: Algorithms,
    /// If the key signs for only one tenant, the id of that tenant in lower case.
    tenant: Option<Box<str>>,
    material: Arc<DecodingKey>,
    fingerprint: Fingerprint,
}

/// Identifies key material without holding it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Fingerprint([u8; 32]);

/// Why some bytes are not a usable key. The message never quotes the bytes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct KeyError(pub(super) String);

#[derive(Clone, Copy)]
pub(super) enum Curve {
    P256,
    P384,
    Ed25519,
}

impl Key {
    pub fn from_secret(secret: &[u8]) -> Result<Self, KeyError> {
        if secret.len() < MIN_SECRET_BYTES {
            return Err(KeyError(format!(
                "an HMAC secret needs at least {MIN_SECRET_BYTES} bytes, and this one has {}",
                secret.len()
            )));
        }
        let material = DecodingKey::from_secret(secret).map_err(|_| "the secret is unusable")?;
        Ok(Self::new(Algorithms::HMAC, material, secret))
    }

    /// `der` is a PKCS #1 public key.
    pub(super) fn from_rsa(der: &[u8]) -> Result<Self, KeyError> {
        let key = aws_lc_rs::rsa::PublicKey::from_der(der).map_err(|_| "the RSA key is damaged")?;
        let modulus = key.modulus().big_endian_without_leading_zero();
        let bits =
            modulus.len() * 8 - modulus.first().map_or(0, |top| top.leading_zeros() as usize);
        if !RSA_BITS.contains(&bits) {
            return Err(KeyError(format!("an RSA key needs 2048 to 8192 bits, not {bits}")));
        }
        Ok(Self::new(Algorithms::RSA, DecodingKey::from_rsa_der(key.as_ref()), key.as_ref()))
    }

    pub(super) fn from_point(curve: Curve, point: &[u8]) -> Result<Self, KeyError> {
        let (algorithm, material) = match curve {
            Curve::P256 => (Algorithm::ES256, DecodingKey::from_ec_der(point)),
            Curve::P384 => (Algorithm::ES384, DecodingKey::from_ec_der(point)),
            Curve::Ed25519 => (Algorithm::EdDSA, DecodingKey::from_ed_der(point)),
        };
        let is_on_curve = provider::scheme(algorithm)
            .is_some_and(|scheme| ParsedPublicKey::new(scheme, point).is_ok());
        if !is_on_curve {
            return Err("the key is not a point on its curve".into());
        }
        if algorithm == Algorithm::EdDSA && has_small_order(point) {
            return Err(
                "anyone could sign for this Ed25519 key: it is a placeholder, or damaged".into()
            );
        }
        Ok(Self::new(algorithm.into(), material, point))
    }

    /// Narrows the key to some of its algorithms.
    pub fn only_for(self, wanted: Algorithms) -> Result<Self, KeyError> {
        match self.algorithms.intersection(wanted) {
            Some(algorithms) => Ok(Self { algorithms, ..self }),
            None => Err(KeyError(format!("the key is for {}, not {wanted}", self.algorithms))),
        }
    }

    /// Narrows the key to the issuers that have this tenant's id in their name.
    pub(super) fn only_for_tenant(self, tenant: &str) -> Self {
        let tenant = tenant.to_ascii_lowercase();
        // The fingerprint changes, so that tokens that were cached without the limit are dropped.
        let fingerprint = Fingerprint::of(&[&self.fingerprint.0, tenant.as_bytes()].concat());
        Self { tenant: Some(tenant.into()), fingerprint, ..self }
    }

    /// Whether a token with this `kid` may be tried. If the key or the token has no id, it may.
    pub(super) fn matches_id(&self, token_key_id: Option<&str>) -> bool {
        match (self.id.as_deref(), token_key_id) {
            (Some(id), Some(wanted)) => id == wanted,
            (None, _) | (_, None) => true,
        }
    }

    /// Whether the key may sign for a token with this `iss`.
    pub(super) fn serves(&self, issuer: &str) -> bool {
        self.tenant.as_deref().is_none_or(|tenant| issuer.to_ascii_lowercase().contains(tenant))
    }

    pub(super) fn allows(&self, algorithm: Algorithm) -> bool {
        self.algorithms.contains(algorithm)
    }

    pub(super) fn in_use(&self, now: Time) -> bool {
        self.until.is_none_or(|until| now < until)
    }

    pub(super) fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    pub(super) fn verifies(&self, algorithm: Algorithm, signed: &[u8], signature: &str) -> bool {
        self.allows(algorithm)
            && jsonwebtoken::crypto::verify(signature, signed, &self.material, algorithm)
                .unwrap_or(false)
    }

    fn new(algorithms: Algorithms, material: DecodingKey, bytes: &[u8]) -> Self {
        let material = Arc::new(material);
        let fingerprint = Fingerprint::of(bytes);
        Self { id: None, until: None, algorithms, tenant: None, material, fingerprint }
    }
}

impl Fingerprint {
    fn of(bytes: &[u8]) -> Self {
        let mut fingerprint = [0; 32];
        fingerprint.copy_from_slice(digest(&SHA256, bytes).as_ref());
        Self(fingerprint)
    }
}

/// Anyone can sign for an Ed25519 point of small order, such as the point that is all zeros.
/// aws-lc accepts such points as keys.
fn has_small_order(point: &[u8]) -> bool {
    /// The y coordinates of those points: 0, 1, the two of order 8, and then p - 1, p and p + 1.
    const POINTS: [&str; 7] = [
        "0000000000000000000000000000000000000000000000000000000000000000",
        "0100000000000000000000000000000000000000000000000000000000000000",
        "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
        "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a",
        "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    ];
    let Some(mut y) = point.last_chunk::<32>().copied() else {
        return false;
    };
    // The top bit is the sign of x, which does not change the order.
    y[31] &= 0x7f;
    POINTS.contains(&hex::encode(y).as_str())
}

impl PartialEq for Key {
    #[deny(unused_variables)]
    fn eq(&self, other: &Self) -> bool {
        // Every field is named, so that a new limit can't be left out. The fingerprint covers the
        // material and the tenant.
        let Self { id, until, algorithms, fingerprint, material: _, tenant: _ } = self;
        *id == other.id
            && *until == other.until
            && *algorithms == other.algorithms
            && *fingerprint == other.fingerprint
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({:?} for {})", self.id, self.algorithms)
    }
}

impl From<&str> for KeyError {
    fn from(cause: &str) -> Self {
        Self(cause.into())
    }
}
