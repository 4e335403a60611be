//! Reads JSON Web Keys and key sets (RFC 7517).

use aws_lc_rs::rsa::PublicKeyComponents;
use aws_lc_rs::signature::RSA_PKCS1_2048_8192_SHA256;
use serde_json::Value;

use super::algorithms::Algorithms;
use super::key::{Curve, Key, KeyError};
use super::pem::decode_base64;
use crate::policy::excerpt;

/// The usable keys of a JWKS, and why each of the others was skipped.
#[derive(Clone, Debug)]
pub struct KeySet {
    pub keys: Vec<Key>,
    pub skipped: Vec<String>,
}

/// Where a key set came from. A secret or a private key that is published at a URL is known to
/// everyone, so such a key is skipped.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyOrigin {
    File,
    Url,
}

impl KeyOrigin {
    fn may_hold_secrets(self) -> bool {
        match self {
            Self::File => true,
            Self::Url => false,
        }
    }
}

impl KeySet {
    pub const MAX_BYTES: usize = 1 << 20;

    /// Reads a key set, a bare list of keys, or one key.
    ///
    /// A well-formed JWKS may have no usable key, because that is how an issuer withdraws its last
    /// one. Anything else without a usable key is an error, because it may be a server's error page.
    pub fn from_json(json: &Value, origin: KeyOrigin) -> Result<Self, KeyError> {
        let members = match json.get("keys").unwrap_or(json) {
            Value::Array(members) => members.as_slice(),
            one if one.get("kty").is_some() => std::slice::from_ref(one),
            _ => return Err("this is not a JWKS: it has no `keys` list".into()),
        };
        let mut set = Self { keys: Vec::new(), skipped: Vec::new() };
        for (index, jwk) in members.iter().enumerate() {
            match read_key(jwk, origin) {
                Ok(key) => set.keys.push(key),
                Err(cause) => {
                    let name = match key_id(jwk) {
                        Some(id) => format!("{:?}", excerpt(&id, 64)),
                        None => (index + 1).to_string(),
                    };
                    set.skipped.push(format!("key {name}: {cause}"));
                }
            }
        }
        let is_well_formed = json["keys"].is_array() && members.iter().all(Value::is_object);
        if !is_well_formed {
            set.require_a_key()?;
        }
        Ok(set)
    }

    /// Fails if the set has no usable key, and says why its first keys were skipped.
    pub fn require_a_key(&self) -> Result<(), KeyError> {
        if self.keys.is_empty() {
            let causes = self.skipped.iter().take(3).map(|cause| format!("; {cause}"));
            return Err(KeyError(format!("there is no usable key{}", causes.collect::<String>())));
        }
        Ok(())
    }
}

fn read_key(jwk: &Value, origin: KeyOrigin) -> Result<Key, KeyError> {
    check_is_for_verifying(jwk)?;
    let holds_secret = text(jwk, "k").is_some() || text(jwk, "d").is_some();
    if holds_secret && !origin.may_hold_secrets() {
        return Err("a secret or private key is never taken from a URL".into());
    }
    let algorithms = match text(jwk, "alg") {
        Some(name) => Algorithms::named(name).ok_or_else(|| unsupported("the algorithm", name))?,
        None => Algorithms::ALL,
    };
    let mut key = read_material(jwk)?;
    key.id = key_id(jwk).map(Box::from);
    if let Some(tenant) = text(jwk, "issuer").and_then(entra_tenant) {
        key = key.only_for_tenant(tenant);
    }
    key.only_for(algorithms)
}

fn check_is_for_verifying(jwk: &Value) -> Result<(), KeyError> {
    // SPIFFE marks its signing keys `jwt-svid`.
    let is_signing = |usage: &str| usage.eq_ignore_ascii_case("sig") || usage == "jwt-svid";
    if !text(jwk, "use").is_none_or(is_signing) {
        return Err("its `use` is not `sig`".into());
    }
    // A private key lists `sign`, and its public half is what verifies.
    let is_private = text(jwk, "d").is_some();
    let verifies = |operation: &Value| operation == "verify" || (operation == "sign" && is_private);
    if let Some(Value::Array(operations)) = jwk.get("key_ops")
        && !operations.is_empty()
        && !operations.iter().any(verifies)
    {
        return Err("its `key_ops` leave out `verify`".into());
    }
    Ok(())
}

fn read_material(jwk: &Value) -> Result<Key, KeyError> {
    let bytes = |name: &str| {
        let decoded = text(jwk, name).and_then(decode_base64);
        decoded.ok_or_else(|| KeyError(format!("`{name}` is missing or is not base64")))
    };
    let key_type = text(jwk, "kty").ok_or("`kty` is missing")?;
    // The certificate is used only if the JWK does not give the key itself.
    let has_own_numbers = text(jwk, "n").is_some() || text(jwk, "x").is_some();
    if matches!(key_type, "RSA" | "EC")
        && !has_own_numbers
        && let Some(der) = jwk.pointer("/x5c/0").and_then(Value::as_str).and_then(decode_base64)
    {
        return Key::from_der(&der);
    }
    match (key_type, text(jwk, "crv")) {
        ("RSA", _) => rsa(&bytes("n")?, &bytes("e")?),
        ("EC", Some("P-256")) => elliptic(Curve::P256, 32, [bytes("x")?, bytes("y")?]),
        ("EC", Some("P-384")) => elliptic(Curve::P384, 48, [bytes("x")?, bytes("y")?]),
        ("OKP", Some("Ed25519")) => Key::from_point(Curve::Ed25519, &bytes("x")?),
        ("EC" | "OKP", curve) => Err(unsupported("the curve", curve.unwrap_or_default())),
        ("oct", _) => Key::from_secret(&bytes("k")?),
        (other, _) => Err(unsupported("the key type", other)),
    }
}

/// A member that holds text. An empty text counts as absent.
fn text<'a>(jwk: &'a Value, name: &str) -> Option<&'a str> {
    jwk.get(name)?.as_str().filter(|text| !text.is_empty())
}

fn unsupported(what: &str, name: &str) -> KeyError {
    KeyError(format!("{what} {:?} is not supported", excerpt(name, 32)))
}

/// Entra ID publishes the keys of many tenants in one set. It gives each key an `issuer` that holds
/// either a tenant's id or `{tenantid}`. Only the id is kept, because the rest of the issuer's name
/// differs between Entra ID's kinds of token.
fn entra_tenant(issuer: &str) -> Option<&str> {
    let is_uuid = |part: &&str| {
        part.split('-').map(str::len).eq([8, 4, 4, 4, 12])
            && part.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
    };
    issuer.strip_prefix("https://")?.split('/').nth(1).filter(is_uuid)
}

fn key_id(jwk: &Value) -> Option<String> {
    match jwk.get("kid")? {
        Value::String(id) if !id.is_empty() => Some(id.clone()),
        Value::Number(id) => Some(id.to_string()),
        _ => None,
    }
}

fn rsa(n: &[u8], e: &[u8]) -> Result<Key, KeyError> {
    let components = PublicKeyComponents { n: magnitude(n), e: magnitude(e) };
    let parsed = components.to_parsed_public_key(&RSA_PKCS1_2048_8192_SHA256);
    Key::from_der(parsed.map_err(|_| "the RSA key is damaged")?.as_ref())
}

/// Joins x and y into an uncompressed point, with each coordinate padded to `width` bytes.
fn elliptic(curve: Curve, width: usize, coordinates: [Vec<u8>; 2]) -> Result<Key, KeyError> {
    const UNCOMPRESSED: u8 = 4;
    let mut point = vec![UNCOMPRESSED];
    for coordinate in coordinates.iter().map(|bytes| magnitude(bytes)) {
        let padding = width.checked_sub(coordinate.len()).ok_or("a coordinate is too long")?;
        point.extend(std::iter::repeat_n(0, padding).chain(coordinate.iter().copied()));
    }
    Key::from_point(curve, &point)
}

/// Removes leading zeros. Some libraries add a sign byte to an integer, and others trim its zeros.
fn magnitude(integer: &[u8]) -> &[u8] {
    &integer[integer.iter().take_while(|&&byte| byte == 0).count()..]
}
