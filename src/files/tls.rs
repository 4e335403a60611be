//! Reads PEM certificates, and makes the TLS settings of a client that trusts them.

use std::path::Path;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use super::read::{MAX_CREDENTIAL_BYTES, read};
use crate::config::{FileProblem, Problem, text};

/// Trusts the certificates in `ca_file`, or without one, the system's roots.
pub fn client_config(ca_file: Option<&Path>) -> Result<ClientConfig, FileProblem> {
    let pem = ca_file.map(|path| read(path, MAX_CREDENTIAL_BYTES)).transpose();
    pem.and_then(client_trusting)
        .map_err(|problem| problem.in_file(ca_file.unwrap_or(Path::new("TLS"))))
}

pub fn client_trusting(pem: Option<Vec<u8>>) -> Result<ClientConfig, Problem> {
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
        .with_safe_default_protocol_versions();
    Ok(builder.map_err(Problem::new)?.with_root_certificates(roots).with_no_client_auth())
}

pub fn certificates(bytes: Vec<u8>) -> Result<Vec<CertificateDer<'static>>, Problem> {
    let found: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(text::decode(bytes)?.as_bytes()).collect();
    (found.ok().filter(|found| !found.is_empty()))
        .ok_or_else(|| Problem::new("there is no PEM certificate, or one is damaged"))
}
