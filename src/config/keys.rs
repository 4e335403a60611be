//! Parses a key file, which may hold PEM, DER, a JWK, a JWKS or an HMAC secret.

use super::{KeyFile, Problem, text};
use crate::jwt::{Algorithms, Key, KeyOrigin, KeySet};

const PEM_START: &str = "-----BEGIN ";

/// Parses the file's keys, and applies the config's settings for the file to each of them.
#[deny(unused_variables)]
pub fn parse(bytes: &[u8], file: &KeyFile) -> Result<KeySet, Problem> {
    let KeyFile { path: _, algorithm, id, until } = file;
    let mut set = parse_any_format(bytes, *algorithm)?;
    for key in &mut set.keys {
        if let Some(algorithm) = algorithm {
            *key = key.clone().only_for(*algorithm).map_err(Problem::new)?;
        }
        if id.is_some() {
            key.id = id.clone();
        }
        key.until = *until;
    }
    Ok(set)
}

/// Parses a JWKS, a bare list of JWKs, or one JWK.
pub fn key_set(json: &str, origin: KeyOrigin) -> Result<KeySet, Problem> {
    let json = serde_json::from_str(json)
        .map_err(|error| Problem::at(error.line(), format!("this is not valid JSON: {error}")))?;
    KeySet::from_json(&json, origin).map_err(Problem::new)
}

/// Every format of a public key is tried before the bytes are taken as a secret. If a public key
/// became an HMAC secret, anyone could sign with it.
fn parse_any_format(bytes: &[u8], algorithm: Option<Algorithms>) -> Result<KeySet, Problem> {
    let is_hmac = algorithm.is_some_and(Algorithms::is_hmac);
    let text = printable_text(bytes);
    if let Some(text) = &text {
        let trimmed = text.trim();
        if trimmed.is_empty() {
            return Err(Problem::new("the file is empty"));
        }
        if trimmed.contains("\"kty\"") || (!is_hmac && trimmed.starts_with(['{', '['])) {
            return key_set(text, KeyOrigin::File);
        }
        if trimmed.contains(PEM_START) {
            return pem_keys(trimmed);
        }
    }
    let key = match Key::from_der(bytes) {
        Ok(key) => key,
        Err(_) if is_hmac => {
            Key::from_secret(secret(bytes, text.as_deref())).map_err(Problem::new)?
        }
        Err(_) => {
            return Err(Problem::new(
                "this is not a PEM key or certificate, a JWK or a JWKS; for an HMAC secret, set `alg: HS256`",
            ));
        }
    };
    Ok(KeySet { keys: vec![key], skipped: Vec::new() })
}

fn printable_text(bytes: &[u8]) -> Option<String> {
    let text = text::decode(bytes.into()).ok()?;
    text.chars().all(|c| !c.is_control() || c.is_whitespace()).then_some(text)
}

/// Takes the first block and every public key after it, because Kubernetes keeps its old and new
/// keys in one file. A later certificate is the rest of a chain, whose keys don't sign tokens.
fn pem_keys(pem: &str) -> Result<KeySet, Problem> {
    let mut keys = vec![Key::from_pem(pem).map_err(Problem::new)?];
    for (start, _) in pem.match_indices(PEM_START).skip(1) {
        let block = &pem[start..];
        let label = block.split("-----").nth(1);
        if label.is_some_and(|label| label.ends_with("PUBLIC KEY")) {
            keys.push(Key::from_pem(block).map_err(Problem::new)?);
        }
    }
    Ok(KeySet { keys, skipped: Vec::new() })
}

/// A secret that is text is trimmed, because an editor adds a line break. A secret of random bytes
/// is taken whole, because a final 0x0A is part of the key.
fn secret<'a>(bytes: &'a [u8], text: Option<&'a str>) -> &'a [u8] {
    match text {
        // Random bytes often decode as UTF-16, but almost never as ASCII characters in UTF-16.
        Some(text) if text.is_ascii() || str::from_utf8(bytes).is_ok() => {
            text.trim_ascii().as_bytes()
        }
        _ => bytes,
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, KeyPair, PKCS_ECDSA_P384_SHA384};

    use super::*;

    fn read(text: &str, algorithm: &str) -> Result<Vec<Key>, Problem> {
        let algorithm = Algorithms::named(algorithm);
        let file = KeyFile { path: "key".into(), algorithm, id: None, until: None };
        Ok(parse(text.as_bytes(), &file)?.keys)
    }

    #[test]
    fn every_public_key_counts_but_only_the_first_certificate() {
        let pairs = [(); 2].map(|()| KeyPair::generate_for(&PKCS_ECDSA_P384_SHA384).unwrap());
        let public = pairs.each_ref().map(KeyPair::public_key_pem);
        let keys = public.each_ref().map(|pem| Key::from_pem(pem).unwrap());
        assert_eq!(read(&public.concat(), "ES384").unwrap(), keys);
        let chain =
            pairs.map(|pair| CertificateParams::default().self_signed(&pair).unwrap().pem());
        assert_eq!(read(&chain.concat(), "ES384").unwrap(), keys[..1]);
    }

    #[test]
    fn a_jwk_with_text_around_it_is_never_a_secret() {
        let problem =
            read("// the provider's public key\n{\"kty\": \"RSA\"}", "HS256").unwrap_err();
        assert!(problem.cause.contains("not valid JSON"), "{problem:?}");
    }
}
