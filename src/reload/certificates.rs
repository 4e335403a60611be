//! TLS settings from certificate files: a listener's own, and the roots that a client trusts.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::keys::KIND;
use super::watched_file::{ReloadPass, Watched};
use crate::config::{FileProblem, Listener, Problem, TlsFiles, text};
use crate::files::certificates;

/// The certificates of all listeners, kept current.
pub struct Certificates(Vec<Pair>);

struct Pair {
    files: TlsFiles,
    chain: Watched<Vec<CertificateDer<'static>>>,
    key: Watched<PrivateKeyDer<'static>>,
    mismatch: Option<Arc<FileProblem>>,
    current: Arc<Current>,
}

#[derive(Debug, Default)]
struct Current(ArcSwapOption<CertifiedKey>);

impl Certificates {
    pub(super) fn new<'a>(listeners: impl Iterator<Item = &'a Listener>) -> Self {
        let files: foldhash::HashSet<_> =
            listeners.filter_map(|listener| listener.tls.as_ref()).collect();
        let pair = |files: &TlsFiles| Pair {
            files: files.clone(),
            chain: Watched::new(&files.cert_file, KIND),
            key: Watched::new(&files.key_file, KIND),
            mismatch: None,
            current: Arc::default(),
        };
        Self(files.into_iter().map(pair).collect())
    }

    /// `None` for a listener without TLS.
    pub fn server_config(
        &self,
        listener: &Listener,
    ) -> Result<Option<Arc<ServerConfig>>, rustls::Error> {
        let Some(files) = &listener.tls else { return Ok(None) };
        let pair = self.0.iter().find(|pair| pair.files == *files);
        let mut config = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(
                pair.ok_or(rustls::Error::NoCertificatesPresented)?.current.clone(),
            );
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Some(Arc::new(config)))
    }

    /// Whether a certificate was replaced.
    pub(super) fn refresh(&mut self, pass: &mut ReloadPass) -> bool {
        self.0.iter_mut().filter_map(|pair| pair.refresh(pass)).count() > 0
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

impl Pair {
    fn refresh(&mut self, pass: &mut ReloadPass) -> Option<()> {
        let chain = self.chain.refresh(pass, |bytes, _| certificates(bytes));
        let key = self.key.refresh(pass, |bytes, _| {
            (PrivateKeyDer::from_pem_slice(text::decode(bytes)?.as_bytes()))
                .map_err(|_| Problem::new("there is no unencrypted PEM private key"))
        });
        (chain || key).then_some(())?;
        let (chain, key) = (self.chain.value()?.to_vec(), self.key.value()?.clone_key());
        self.mismatch = None;
        match CertifiedKey::from_der(chain, key, &default_provider()) {
            Ok(certified) => self.current.0.store(Some(Arc::new(certified))),
            // The other half of a renewal is about to be read.
            Err(_) if !(self.chain.is_current() && self.key.is_current()) => return None,
            Err(error) => {
                let cause = format!(
                    "it does not go with the key {}: {error}",
                    self.files.key_file.display()
                );
                self.mismatch = Some(Arc::new(Problem::new(cause).in_file(&self.files.cert_file)));
                return None;
            }
        }
        Some(())
    }
}

impl ResolvesServerCert for Current {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.load_full()
    }
}
