//! Reads the config and its files for the first time, when a command starts.

use std::path::Path;
use std::sync::Arc;

use super::certificates::Certificates;
use super::config_file::ConfigFile;
use super::inputs::Inputs;
use super::watched_file::ReloadPass;
use crate::config::{Config, FileProblem};
use crate::feed::Follower;
use crate::files::client_config;
use crate::jwks::Fetcher;
use crate::policy::time::Time;
use crate::state::{FeedState, Snapshot};

/// The config and every file that it names, read once and found good.
pub struct Loaded {
    pub(super) config_file: ConfigFile,
    pub(super) inputs: Inputs,
    pub certificates: Certificates,
    pub feed: Arc<FeedState>,
    pub follower: Option<Arc<Follower>>,
    /// The TLS settings for an `https://` upstream.
    pub upstream_tls: Option<rustls::ClientConfig>,
    pub warnings: Vec<FileProblem>,
}

/// Reads the config and every file that it names. Any problem in any of them is an error.
pub fn load(path: &Path, now: Time) -> Result<Loaded, Vec<FileProblem>> {
    let mut pass = ReloadPass::default();
    let (config_file, config) = ConfigFile::open(path, &mut pass)?;
    let feed = Arc::new(FeedState::new(&config.startup));
    let mut inputs = Inputs::new(config.clone(), feed.issuer.clone(), None);
    let mut certificates = Certificates::new(config.startup.listeners());
    inputs.refresh(&mut pass, now);
    certificates.refresh(&mut pass);

    let mut problems: Vec<FileProblem> = Vec::new();
    problems.extend(inputs.problems().map(|(_source, problem)| Arc::unwrap_or_clone(problem)));
    problems.extend(certificates.problems().cloned().map(Arc::unwrap_or_clone));
    let mut upstream_tls = None;
    if let Some(proxy) = &config.startup.proxy
        && proxy.upstream.tls_name.is_some()
    {
        match client_config(proxy.upstream.ca_file.as_deref()) {
            Ok(tls) => upstream_tls = Some(tls),
            Err(problem) => problems.push(problem),
        }
    }
    let mut follower = None;
    if let Some(follow) = &config.startup.follow {
        match Follower::new(follow) {
            Ok(new) => follower = Some(Arc::new(new)),
            Err(problem) => problems.push(problem),
        }
    }
    if !problems.is_empty() {
        return Err(problems);
    }
    Ok(Loaded {
        config_file,
        inputs,
        certificates,
        feed,
        follower,
        upstream_tls,
        warnings: pass.warnings,
    })
}

/// Reads the config alone.
pub fn load_config(path: &Path) -> Result<Arc<Config>, Vec<FileProblem>> {
    let (_file, config) = ConfigFile::open(path, &mut ReloadPass::default())?;
    Ok(config)
}

impl Loaded {
    pub fn config(&self) -> &Arc<Config> {
        &self.inputs.config
    }

    pub fn snapshot(&self) -> Snapshot {
        self.inputs.snapshot()
    }

    /// Starts to keep remote keys current.
    pub fn start_fetching(&self) {
        for fetcher in self.inputs.fetchers() {
            fetcher.start(&tokio::runtime::Handle::current());
        }
    }

    /// Fetches remote keys once. Returns, for each provider, why any keys were skipped, or why the
    /// fetch failed.
    pub async fn fetch_keys(&self) -> Vec<Result<Vec<String>, FileProblem>> {
        futures_util::future::join_all(self.inputs.fetchers().map(Fetcher::fetch_once)).await
    }
}
