//! Takes a JWT apart without trusting anything in it, and recognises tokens by their shape.

use base64::Engine;
use base64::alphabet::URL_SAFE;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use jsonwebtoken::Algorithm;

use super::algorithms::Algorithms;
use crate::policy::claim::{Claim, Claims};
use crate::policy::denial::Denial;
use crate::policy::excerpt;

const MAX_BYTES: usize = 32 * 1024;
/// An opaque token is a prefix such as `s.`, followed by at least this many letters and digits.
const MIN_OPAQUE_BODY_BYTES: usize = 24;
const OPAQUE_PREFIX_BYTES: usize = 2;
const JWE_PARTS: usize = 5;

/// JWS forbids padding, but some issuers send it, and it changes nothing that is trusted.
pub(super) const ANY_PADDING: GeneralPurpose = GeneralPurpose::new(
    &URL_SAFE,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// A JWT whose signature has not been checked.
///
/// Of the header, only `alg`, `kid`, `typ` and `crit` are ever read. `jku`, `x5u`, `x5c` and `jwk`
/// would let a token choose its own key.
pub(super) struct Unverified<'a> {
    pub algorithm: Algorithm,
    pub header: Claims,
    pub claims: Claims,
    /// The encoded header and payload, with the dot between them.
    pub signed_part: &'a [u8],
    pub signature: &'a str,
}

impl<'a> Unverified<'a> {
    pub fn parse(token: &'a [u8]) -> Result<Self, Denial> {
        if token.len() > MAX_BYTES {
            return Err(Denial::malformed("the token is larger than the limit of 32 KiB"));
        }
        let token = str::from_utf8(token).unwrap_or_default();
        let mut parts = token.split('.');
        let (Some(header), Some(payload), Some(signature), None) =
            (parts.next(), parts.next(), parts.next(), parts.next())
        else {
            return Err(Denial::malformed(match token.split('.').count() {
                JWE_PARTS => "the token is encrypted (JWE), and only signed tokens are accepted",
                _ => "the token is not a JWT: it needs three parts separated by dots",
            }));
        };
        let signed_part = &token.as_bytes()[..header.len() + 1 + payload.len()];
        let header = decode_part("header", header)?;
        let claims = decode_part("payload", payload)?;
        let name =
            header.text("alg").ok_or(Denial::malformed("the token's header has no `alg`"))?;
        let algorithm = Algorithms::lookup(name).ok_or_else(|| Denial::TokenInvalid {
            message: "the token's algorithm is not accepted".into(),
            detail: Some(format!("`alg` is {:?}", excerpt(name, 32))),
        })?;
        if header.names().any(|name| name == "crit") {
            return Err(Denial::invalid(
                "the token requires an extension (`crit`) that is not supported",
            ));
        }
        Ok(Self {
            algorithm,
            header,
            claims,
            signed_part,
            signature: signature.trim_end_matches('='),
        })
    }

    pub fn issuer(&self) -> Result<&str, Denial> {
        match self.claims.get("iss") {
            Some(Claim::Text(name)) => Ok(name),
            _ => Err(Denial::invalid("the token has no `iss`")),
        }
    }

    pub fn key_id(&self) -> Option<&str> {
        self.header.text("kid").filter(|id| !id.is_empty())
    }
}

/// Whether `token` has the shape of a service, batch or recovery token.
pub fn is_opaque(token: &[u8]) -> bool {
    starts_opaque(token)
        && token.len() - OPAQUE_PREFIX_BYTES < MAX_BYTES
        && token[OPAQUE_PREFIX_BYTES..].iter().all(u8::is_ascii_alphanumeric)
}

/// Whether `text` starts with an opaque token, whatever follows the token.
pub fn starts_opaque(text: &[u8]) -> bool {
    let [b's' | b'b' | b'r', b'.', body @ ..] = text else {
        return false;
    };
    body.get(..MIN_OPAQUE_BODY_BYTES)
        .is_some_and(|start| start.iter().all(u8::is_ascii_alphanumeric))
}

pub fn has_jwt_shape(token: &str) -> bool {
    token.matches('.').count() == 2
}

fn decode_part(part: &str, encoded: &str) -> Result<Claims, Denial> {
    let malformed =
        |cause: &dyn std::fmt::Display| Denial::malformed(format!("the token's {part} {cause}"));
    let json = ANY_PADDING.decode(encoded).map_err(|_| malformed(&"is not base64url"))?;
    Claims::parse(&json).map_err(|cause| malformed(&cause))
}
