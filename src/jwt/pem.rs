//! Reads keys in PEM and DER: public keys, certificates, and the public half of a private key.

use base64::Engine;
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::PrivateKeyDer;
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};
use x509_cert::spki::{ObjectIdentifier, SubjectPublicKeyInfoRef};

use super::key::{Curve, Key, KeyError};
use super::token::ANY_PADDING;

const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const RSA_PSS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.10");
const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");

impl Key {
    /// Reads the first key or certificate in a PEM text. Line breaks and indentation don't matter,
    /// since keys get pasted through forms and environment variables.
    pub fn from_pem(text: &str) -> Result<Self, KeyError> {
        let (label, rest) = text
            .split("-----BEGIN ")
            .skip(1)
            .filter_map(|block| block.split_once("-----"))
            .find(|(label, _)| *label != "EC PARAMETERS")
            .ok_or("there is no PEM block")?;
        if label.contains("ENCRYPTED") || rest.contains("ENCRYPTED") {
            return Err("the key is encrypted; give its public half instead".into());
        }
        let (body, _) = rest.split_once("-----END ").ok_or("the PEM block is cut short")?;
        let der = decode_base64(&body.replace("\\n", "")).ok_or("the PEM block is damaged")?;
        Self::from_der(&der)
    }

    /// Reads a public key, a certificate, a PKCS #1 RSA key, or the public half of a private key.
    pub fn from_der(der: &[u8]) -> Result<Self, KeyError> {
        if let Ok(info) = SubjectPublicKeyInfoRef::from_der(der) {
            return from_public_key_info(&info);
        }
        if let Ok(certificate) = Certificate::from_der(der) {
            let info = certificate.tbs_certificate().subject_public_key_info();
            return Self::from_der(&info.to_der().map_err(|_| "the certificate is damaged")?);
        }
        if aws_lc_rs::rsa::PublicKey::from_der(der).is_ok() {
            return Self::from_rsa(der);
        }
        let private =
            PrivateKeyDer::try_from(der).ok().and_then(|der| any_supported_type(&der).ok());
        let public = private.as_ref().and_then(|private| private.public_key());
        Self::from_der(&public.ok_or("this is not a key or certificate of a supported kind")?)
    }
}

/// Decodes either base64 alphabet, with or without padding, and ignores white space.
pub(super) fn decode_base64(text: &str) -> Option<Vec<u8>> {
    let url_safe = text.replace('+', "-").replace('/', "_").replace(char::is_whitespace, "");
    ANY_PADDING.decode(url_safe).ok()
}

fn from_public_key_info(info: &SubjectPublicKeyInfoRef<'_>) -> Result<Key, KeyError> {
    let bytes = info.subject_public_key.raw_bytes();
    match (info.algorithm.oid, info.algorithm.parameters_oid().ok()) {
        (RSA | RSA_PSS, _) => Key::from_rsa(bytes),
        (EC, Some(P256)) => Key::from_point(Curve::P256, bytes),
        (EC, Some(P384)) => Key::from_point(Curve::P384, bytes),
        (ED25519, _) => Key::from_point(Curve::Ed25519, bytes),
        _ => Err("only RSA, P-256, P-384 and Ed25519 keys are supported".into()),
    }
}
