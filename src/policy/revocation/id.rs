//! Derives the id under which a token, or a group of tokens, is revoked.
//!
//! Invariants:
//!
//! - The bytes that go into each digest never change. Ids are stored, sent to gates and written in
//!   revocation files, so a different digest would make every revoked token valid again.
//! - A token's signature is never hashed. An ECDSA signature has a second valid form, which would
//!   give a revoked token a second id.
//! - Each kind of id starts with its own tag, so ids of different kinds cannot be equal.
//! - An issuer is preceded by its length, so that it cannot run into the `jti` after it.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::digest::{Context, SHA256};

/// A SHA-256 digest that names a token or a group of tokens. It is written as `rid:` and 64
/// hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RevocationId(pub [u8; 32]);

impl RevocationId {
    pub const PREFIX: &str = "rid:";

    /// The id of a token that has a `jti`.
    pub fn of_token_id(issuer: &str, token_id: &str) -> Self {
        let length = (issuer.len() as u64).to_be_bytes();
        Self::digest(&[b"jti\0", &length, issuer.as_bytes(), token_id.as_bytes()])
    }

    /// The id of a token that has no `jti`, made from its header and payload.
    pub fn of_signed_part(signed_part: &[u8]) -> Self {
        Self::digest(&[b"jws\0", signed_part])
    }

    /// The id of every token that the authority signed under a lease.
    pub fn of_session(lease_id: &str) -> Self {
        Self::digest(&[b"sid\0", lease_id.as_bytes()])
    }

    /// The id of the access tokens that a session got between entering an area and leaving it.
    /// `stay` is the claim of that name, which tells these periods apart.
    pub fn of_stay(lease_id: &str, stay: &str) -> Self {
        Self::digest(&[b"stay\0", stay.as_bytes(), b"\0", lease_id.as_bytes()])
    }

    /// Whether `text` starts like a revocation id, and so is not to be taken for a `jti`.
    pub fn has_prefix(text: &str) -> bool {
        text.get(..Self::PREFIX.len()).is_some_and(|start| start.eq_ignore_ascii_case(Self::PREFIX))
    }

    fn digest(parts: &[&[u8]]) -> Self {
        let mut context = Context::new(&SHA256);
        for part in parts {
            context.update(part);
        }
        let mut id = [0; 32];
        id.copy_from_slice(context.finish().as_ref());
        Self(id)
    }
}

impl fmt::Display for RevocationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", Self::PREFIX, hex::encode(self.0))
    }
}

impl serde::Serialize for RevocationId {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for RevocationId {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

impl FromStr for RevocationId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const SHAPE: &str = "a revocation id is `rid:` and 64 hexadecimal digits";
        if !Self::has_prefix(text) {
            return Err(SHAPE);
        }
        let digits = text.get(Self::PREFIX.len()..).ok_or(SHAPE)?;
        let mut id = [0; 32];
        hex::decode_to_slice(digits, &mut id).map_err(|_| SHAPE)?;
        Ok(Self(id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_stable() {
        let by_jti = RevocationId::of_token_id("https://idp.example", "abc");
        assert_eq!(
            by_jti.to_string(),
            "rid:cbaf6f7c6e4c0f14053a336c608228333e611ea5bf93d12e36a118685124c7a1"
        );
        assert_eq!(
            RevocationId::of_signed_part(b"a.b").to_string(),
            "rid:dbf2d6c2a2c295454ba97794cc178d686e395eb9fb48beb1edfa0dcd63d05ffe"
        );
        assert_eq!(by_jti.to_string().to_uppercase().parse(), Ok(by_jti));
    }

    #[test]
    fn the_ids_of_groups_are_stable() {
        assert_eq!(
            RevocationId::of_session("lease").to_string(),
            "rid:13c365f5f98960067f0343a559de188bdd6df7f744e9c013dfee7814b4fc9f89"
        );
        assert_eq!(
            RevocationId::of_stay("lease", "7").to_string(),
            "rid:9427141e50b8e063ef814814aeb7ef17bfb2fb9a8a959ccf12f37fad409f7524"
        );
    }

    #[test]
    fn issuer_and_jti_do_not_run_together() {
        assert_ne!(RevocationId::of_token_id("ab", "c"), RevocationId::of_token_id("a", "bc"));
    }
}
