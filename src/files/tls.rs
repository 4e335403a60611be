//! Reads PEM certificates and keys, and makes the TLS settings of a client that trusts certificates.

use std::path::Path;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use super::read::{MAX_CREDENTIAL_BYTES, read};
use crate::config::{FileProblem, Problem, text};

/// Trusts the certificates in `ca_file`, or the system's roots if there is no `ca_file`.
pub fn client_config(ca_file: Option<&Path>) -> Result<ClientConfig, FileProblem> {
    let Some(path) = ca_file else {
        return client_config_from_pem(None).map_err(|problem| problem.in_file(Path::new("TLS")));
    };
    read(path, MAX_CREDENTIAL_BYTES)
        .and_then(|pem| client_config_from_pem(Some(pem)))
        .map_err(|problem| problem.in_file(path))
}

/// Trusts the certificates in `pem`, or the system's roots if there is no `pem`.
pub fn client_config_from_pem(pem: Option<Vec<u8>>) -> Result<ClientConfig, Problem> {
    let mut roots = RootCertStore::empty();
    if let Some(pem) = pem {
        roots.add_parsable_certificates(certificates(pem)?);
        if roots.is_empty() {
            return Err(Problem::new("none of its certificates can be read"));
        }
    } else {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let builder = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .map_err(Problem::new)?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// Parses every certificate in a PEM file. There must be at least one.
pub fn certificates(bytes: Vec<u8>) -> Result<Vec<CertificateDer<'static>>, Problem> {
    let pem = text::decode(bytes)?;
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(Problem::new("there is no PEM certificate, or one is damaged")),
    }
}

pub fn private_key(bytes: Vec<u8>) -> Result<PrivateKeyDer<'static>, Problem> {
    // The parser's own error is left out, because it can quote a line of the key.
    PrivateKeyDer::from_pem_slice(text::decode(bytes)?.as_bytes())
        .map_err(|_| Problem::new("there is no unencrypted PEM private key"))
}
