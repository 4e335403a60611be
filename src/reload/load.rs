//! The first reading of the config and its files, when a command starts.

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

/// Everything, read once and found good.
pub struct Loaded {
    pub(super) config_file: ConfigFile,
    pub(super) inputs: Inputs,
    pub certificates: Certificates,
    pub feed: Arc<FeedState>,
    pub follower: Option<Arc<Follower>>,
    /// For an `https://` upstream.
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
    let problems =
        inputs.problems().map(|(_, problem)| problem).chain(certificates.problems().cloned());
    let mut problems: Vec<_> = problems.map(Arc::unwrap_or_clone).collect();
    let upstream = config.startup.proxy.as_ref().map(|proxy| &proxy.upstream);
    let upstream = upstream.filter(|upstream| upstream.tls_name.is_some());
    let upstream_tls = upstream.map(|upstream| client_config(upstream.ca_file.as_deref()));
    let upstream_tls =
        upstream_tls.and_then(|tls| tls.map_err(|problem| problems.push(problem)).ok());
    let follower = config.startup.follow.as_ref().map(Follower::new);
    let follower = follower
        .and_then(|follower| follower.map_err(|problem| problems.push(problem)).ok().map(Arc::new));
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
    Ok(ConfigFile::open(path, &mut ReloadPass::default())?.1)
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
        self.inputs
            .fetchers()
            .for_each(|fetcher| fetcher.start(&tokio::runtime::Handle::current()));
    }

    /// Fetches remote keys once: the keys that each provider's set had to skip, or its problem.
    pub async fn fetch_keys(&self) -> Vec<Result<Vec<String>, FileProblem>> {
        futures_util::future::join_all(self.inputs.fetchers().map(Fetcher::fetch_once)).await
    }
}
