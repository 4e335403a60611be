//! Keeps the listeners' TLS certificates current. A new certificate applies to the next handshake.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::keys::CREDENTIAL_FILE;
use super::watched_file::{ReloadPass, WatchedFile};
use crate::config::{FileProblem, Listener, Problem, TlsFiles};
use crate::files::{certificates, private_key};

/// The certificates of all listeners. Listeners that name the same files share one certificate.
pub struct Certificates(Vec<KeyPairFiles>);

struct KeyPairFiles {
    files: TlsFiles,
    chain: WatchedFile<Vec<CertificateDer<'static>>>,
    key: WatchedFile<PrivateKeyDer<'static>>,
    /// Set if each file is good, but the certificate does not belong to the key.
    mismatch: Option<Arc<FileProblem>>,
    current: Arc<CurrentCertificate>,
}

/// The last certificate that matched its key.
#[derive(Debug, Default)]
struct CurrentCertificate(ArcSwapOption<CertifiedKey>);

impl Certificates {
    pub(super) fn new<'a>(listeners: impl Iterator<Item = &'a Listener>) -> Self {
        let files: foldhash::HashSet<_> =
            listeners.filter_map(|listener| listener.tls.as_ref()).collect();
        let pair = |files: &TlsFiles| KeyPairFiles {
            files: files.clone(),
            chain: WatchedFile::new(&files.cert_file, CREDENTIAL_FILE),
            key: WatchedFile::new(&files.key_file, CREDENTIAL_FILE),
            mismatch: None,
            current: Arc::default(),
        };
        Self(files.into_iter().map(pair).collect())
    }

    /// Returns the TLS settings of a listener, or `None` if it has no TLS.
    pub fn server_config(
        &self,
        listener: &Listener,
    ) -> Result<Option<Arc<ServerConfig>>, rustls::Error> {
        let Some(files) = &listener.tls else { return Ok(None) };
        let pair = self.0.iter().find(|pair| pair.files == *files);
        let pair = pair.ok_or(rustls::Error::NoCertificatesPresented)?;
        let mut config = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(pair.current.clone());
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Some(Arc::new(config)))
    }

    /// Returns whether any certificate was replaced.
    pub(super) fn refresh(&mut self, pass: &mut ReloadPass) -> bool {
        let mut replaced = false;
        for pair in &mut self.0 {
            replaced |= pair.refresh(pass);
        }
        replaced
    }

    pub(super) fn count(&self) -> usize {
        self.0.len()
    }

    pub(super) fn problems(&self) -> impl Iterator<Item = &Arc<FileProblem>> {
        self.0
            .iter()
            .flat_map(|pair| [pair.chain.problem(), pair.key.problem(), pair.mismatch.as_ref()])
            .flatten()
    }

    pub(super) fn folders(&self) -> impl Iterator<Item = &Path> {
        self.0.iter().flat_map(|pair| pair.chain.folders().chain(pair.key.folders()))
    }
}

impl KeyPairFiles {
    /// Returns whether the certificate was replaced.
    fn refresh(&mut self, pass: &mut ReloadPass) -> bool {
        let chain_changed = self.chain.refresh(pass, |bytes, _warnings| certificates(bytes));
        let key_changed = self.key.refresh(pass, |bytes, _warnings| private_key(bytes));
        if !chain_changed && !key_changed {
            return false;
        }
        let Some(chain) = self.chain.value() else { return false };
        let Some(key) = self.key.value() else { return false };
        self.mismatch = None;
        match CertifiedKey::from_der(chain.to_vec(), key.clone_key(), &default_provider()) {
            Ok(certified) => {
                self.current.0.store(Some(Arc::new(certified)));
                true
            }
            // A renewal changes both files, and the second file is about to be read.
            Err(_) if !self.chain.is_current() || !self.key.is_current() => false,
            Err(error) => {
                let key_file = self.files.key_file.display();
                let cause = format!("it does not go with the key {key_file}: {error}");
                self.mismatch = Some(Arc::new(Problem::new(cause).in_file(&self.files.cert_file)));
                false
            }
        }
    }
}

impl ResolvesServerCert for CurrentCertificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.load_full()
    }
}
