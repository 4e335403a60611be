//! `bailiff serve` wires the parts of a process together, runs them, and shuts them down.
//!
//! [`Running::start`] and [`Running::until_stopped`] list the steps. Their order matters:
//!
//! - The signal handlers come first, so that a SIGHUP during startup does not kill the process.
//! - Nothing listens until every file and the store have been read.
//! - The journal and the logs are flushed last, because draining requests still write to them.

mod authority_link;
mod listeners;
mod signals;

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use self::authority_link::AuthorityLink;
pub use self::listeners::Listeners;
use self::signals::{Signals, StopSignal};
use super::config_file::ConfigFile;
use super::failure::Failure;
use crate::authority::{self, Authority};
use crate::feed::AuthorityClient;
use crate::reload::{Loaded, ReloadTrigger, Reloader};
use crate::state::{Clock, State, log_freshness_forever, system_time};
use crate::store::{Journal, Location, Store};
use crate::telemetry::Telemetry;

/// File descriptors for everything but proxied connections, such as the store and the listeners.
const SPARE_DESCRIPTORS: u64 = 1024;

/// A process that has started and is listening.
pub(super) struct Running {
    listeners: Listeners,
    state: Arc<State>,
    reload: ReloadTrigger,
    link: Option<AuthorityLink>,
    signals: Signals,
    _state_dir_lock: Option<File>,
}

pub(super) async fn run(file: &ConfigFile) -> Result<(), Failure> {
    let telemetry = Telemetry::start(io::stdout(), io::stderr(), tracing::Level::INFO)?;
    Running::start(file, telemetry).await?.until_stopped().await;
    Ok(())
}

impl Running {
    pub async fn start(file: &ConfigFile, telemetry: Telemetry) -> Result<Self, Failure> {
        let signals = Signals::install()?;
        let loaded = file.load(system_time())?;
        telemetry.set_log_level(loaded.config().log_level.effective());
        let startup = &loaded.config().startup;
        raise_descriptor_limit(startup.limits.connections);

        let store = Store::open(Location::Embedded(startup.state_dir.clone())).await?;
        let state_dir_lock = lock_shared(&startup.state_dir);
        let state = start_state(&loaded, &store, Arc::new(telemetry)).await?;
        loaded.start_fetching();

        let authority = Authority::start(loaded.config(), &store, state.clone()).await?;
        let client = authority_client(&loaded, authority.as_ref());
        let link = match &client {
            Some(client) if startup.has_gate() => {
                Some(AuthorityLink::start(&loaded, &state, client.clone()).await?)
            }
            Some(_) | None => None,
        };
        let handler = authority.map(authority::handler);
        let listeners = Listeners::start(&loaded, &state, client, handler)?;

        let reload = Reloader::new(loaded, state.clone()).spawn()?;
        for (listener, address) in &listeners.addresses {
            tracing::info!(listener, %address, "listening");
        }
        Ok(Self { listeners, state, reload, link, signals, _state_dir_lock: state_dir_lock })
    }

    /// The address of the listener with this name, such as `proxy`.
    pub fn address_of(&self, listener: &str) -> Option<SocketAddr> {
        let (_, address) = self.listeners.addresses.iter().find(|(name, _)| *name == listener)?;
        Some(*address)
    }

    /// Serves until SIGTERM or Ctrl-C, and then drains. Only SIGTERM waits for `shutdown.delay`
    /// first. A second signal ends the delay and the drain.
    pub async fn until_stopped(mut self) {
        let signal = self.signals.wait_for_stop(&self.reload).await;
        tracing::info!("shutting down");
        let drain = async {
            if signal == StopSignal::Terminate {
                self.listeners.withdraw().await;
            }
            self.listeners.drain().await
        };
        let second_signal = self.signals.wait_for_stop(&self.reload);
        tokio::select! {
            connections_cut = drain => tracing::info!(connections_cut, "stopped"),
            _ = second_signal => tracing::warn!("stopped without a drain"),
        }
        if let Some(link) = self.link {
            link.stop().await;
        }
        self.state.journal.close().await;
        self.state.telemetry.flush();
    }
}

/// Each client connection may also need a connection to the upstream.
fn raise_descriptor_limit(connections: usize) {
    let wanted = 2 * connections as u64 + SPARE_DESCRIPTORS;
    if let Ok(allowed) = rlimit::increase_nofile_limit(wanted)
        && allowed < wanted
    {
        tracing::warn!(
            allowed,
            wanted,
            "the limit on open files is too low for `limits.connections`"
        );
    }
}

/// While the returned file is open, `operator restore` and `operator migrate` refuse to run. The
/// server also starts on a file system that has no locks.
fn lock_shared(state_dir: &Path) -> Option<File> {
    let folder = File::open(state_dir).ok()?;
    folder.try_lock_shared().ok()?;
    Some(folder)
}

/// Builds the state that requests read, from the files and the stored interceptions.
async fn start_state(
    loaded: &Loaded,
    store: &Store,
    telemetry: Arc<Telemetry>,
) -> Result<Arc<State>, Failure> {
    let max_interceptions = loaded.config().startup.limits.interceptions;
    let journal = Journal::open(store.clone(), max_interceptions, telemetry.clone()).await?;
    let clock: Clock = Arc::new(system_time);
    let state = State::new(loaded.snapshot(), loaded.feed.clone(), journal, clock, telemetry);
    tokio::spawn(state.clone().prune_forever());
    if loaded.config().startup.has_authority() {
        tokio::spawn(state.clone().merge_warrants_forever());
        tokio::spawn(log_freshness_forever(state.feed.clone()));
    }
    Ok(state)
}

/// Returns the client through which the gate reaches its authority, if the gate has an authority.
fn authority_client(
    loaded: &Loaded,
    local_authority: Option<&Arc<Authority>>,
) -> Option<Arc<dyn AuthorityClient>> {
    match &loaded.follower {
        Some(follower) => Some(follower.clone()),
        None => local_authority.map(Authority::local_client),
    }
}
