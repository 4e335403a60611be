//! Makes the TLS settings for each new connection, from the files as they are at that time.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::client::Resumption;
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_postgres_rustls::MakeRustlsConnect;
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

use crate::config::authority::{ClientCertificate, SharedStore};
use crate::config::{FileProblem, Problem};
use crate::files::{self, MAX_CREDENTIAL_BYTES, certificates, client_config, private_key};
use crate::store::StoreError;

pub struct Tls {
    roots: Roots,
    client_certificate: Option<ClientCertificate>,
}

enum Roots {
    File(PathBuf),
    /// Settings that are made only once, because the system's roots are slow to read.
    Fixed(Box<ClientConfig>),
}

impl Tls {
    /// Fails if one of the files can't be used.
    pub fn new(store: &SharedStore) -> Result<Self, StoreError> {
        let roots = match &store.ca_file {
            Some(path) if store.tls => Roots::File(path.clone()),
            path => Roots::Fixed(Box::new(client_config(path.as_deref()).map_err(unusable)?)),
        };
        let tls = Self { roots, client_certificate: store.client_certificate.clone() };
        tls.connector()?;
        Ok(tls)
    }

    pub fn connector(&self) -> Result<MakeRustlsConnect, StoreError> {
        let mut config = match &self.roots {
            Roots::File(path) => client_config(Some(path)).map_err(unusable)?,
            Roots::Fixed(config) => ClientConfig::clone(config),
        };
        if let Some(files) = &self.client_certificate {
            let certified = certified_key(files).map_err(unusable)?;
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(certified));
            // A resumed session would go on under the certificate from before a renewal.
            config.resumption = Resumption::disabled();
        }
        Ok(MakeRustlsConnect::new(config))
    }
}

/// The keys are compared here, because rustls's own comparison refuses an X.509 certificate of
/// version 1. `openssl x509 -req` makes such certificates, and PostgreSQL accepts them.
fn certified_key(files: &ClientCertificate) -> Result<CertifiedKey, FileProblem> {
    let ClientCertificate { cert_file, key_file } = files;
    let chain = read(cert_file, certificates)?;
    let key =
        read(key_file, |bytes| any_supported_type(&private_key(bytes)?).map_err(Problem::new))?;
    let certified = chain.first().and_then(|leaf| public_key_of(leaf));
    let certified = certified
        .ok_or_else(|| Problem::new("its first certificate can't be read").in_file(cert_file))?;
    if key.public_key().as_deref() != Some(&certified) {
        let cause = format!("it does not go with the key {}", key_file.display());
        return Err(Problem::new(cause).in_file(cert_file));
    }
    Ok(CertifiedKey::new(chain, key))
}

fn public_key_of(certificate: &[u8]) -> Option<Vec<u8>> {
    Certificate::from_der(certificate)
        .ok()?
        .tbs_certificate()
        .subject_public_key_info()
        .to_der()
        .ok()
}

fn read<T>(path: &Path, parse: fn(Vec<u8>) -> Result<T, Problem>) -> Result<T, FileProblem> {
    files::read(path, MAX_CREDENTIAL_BYTES).and_then(parse).map_err(|problem| problem.in_file(path))
}

fn unusable(problem: FileProblem) -> StoreError {
    StoreError::Engine(problem.to_string())
}
