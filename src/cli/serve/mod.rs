//! `bailiff serve`: where everything is wired together.

mod listeners;

use std::io;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinHandle;

pub use self::listeners::Listeners;
use super::Failure;
use crate::authority::{self, Authority};
use crate::feed::{Follower, Reporter};
use crate::reload::{self, Reloader, Trigger};
use crate::state::{Clock, State, system_time};
use crate::store::{Journal, Location, Store};
use crate::telemetry::Telemetry;

pub(super) struct Running {
    pub server: Listeners,
    state: Arc<State>,
    reload: Trigger,
    reporter: Option<(JoinHandle<()>, Arc<Reporter>)>,
    signals: Signals,
    _state_dir: Option<std::fs::File>,
}

struct Signals {
    hangup: Signal,
    terminate: Signal,
    interrupt: Signal,
}

pub(super) async fn run(config: &Path) -> Result<ExitCode, Failure> {
    let telemetry = Telemetry::start(io::stdout(), io::stderr(), tracing::Level::INFO)?;
    Ok(Running::start(config, telemetry).await?.until_stopped().await)
}

impl Running {
    /// Nothing listens until every file and the store have been read.
    pub async fn start(config: &Path, telemetry: Telemetry) -> Result<Self, Failure> {
        let signals = Signals::new()?;
        let (telemetry, clock): (_, Clock) = (Arc::new(telemetry), Arc::new(system_time));
        let loaded = reload::load(config, clock()).map_err(Failure::of_files)?;
        telemetry.set_log_level(loaded.config().log_level);
        let startup = &loaded.config().startup;
        allow_descriptors(startup.limits.connections);
        let store = Store::open(Location::Embedded(startup.state_dir.clone())).await?;
        // Keeps `operator restore` away. A file system without locks is no reason not to start.
        let folder = std::fs::File::open(&startup.state_dir)
            .ok()
            .filter(|folder| folder.try_lock_shared().is_ok());
        let journal =
            Journal::open(store.clone(), startup.limits.interceptions, telemetry.clone()).await?;
        let state = State::new(loaded.snapshot(), loaded.feed.clone(), journal, clock, telemetry);
        tokio::spawn(state.clone().prune_forever());
        loaded.start_fetching();
        let authority = Authority::start(loaded.config(), &store, state.clone()).await?;
        let mut client = authority.as_ref().map(Authority::local_client);
        if let Some(follower) = &loaded.follower {
            follow(follower.clone(), state.clone());
            client = Some(follower.clone());
        }
        let server =
            Listeners::start(&loaded, &state, client.clone(), authority.map(authority::handler))?;
        let mut reporter = None;
        if let Some(client) = client
            && startup.has_gate()
        {
            let name = startup.follow.as_ref().and_then(|follow| follow.name.as_deref());
            let started = Arc::new(Reporter::new(state.clone(), client, name));
            let reporting = started.clone();
            reporter =
                Some((tokio::spawn(async move { reporting.report_forever().await }), started));
        }
        let reload = Reloader::new(loaded, state.clone()).spawn()?;
        for (listener, address) in &server.addresses {
            tracing::info!(listener, %address, "listening");
        }
        Ok(Self { server, state, reload, reporter, signals, _state_dir: folder })
    }

    /// SIGTERM waits out the shutdown delay first, and Ctrl-C doesn't. A second signal ends the wait.
    pub async fn until_stopped(mut self) -> ExitCode {
        let patient = self.signals.stop(&self.reload).await;
        tracing::info!("shutting down");
        let drained = async {
            if patient {
                self.server.withdraw().await;
            }
            self.server.drain().await
        };
        tokio::select! {
            left = drained => tracing::info!(connections_cut = left, "stopped"),
            _ = self.signals.stop(&self.reload) => tracing::warn!("stopped without a drain"),
        }
        if let Some((reporting, reporter)) = self.reporter {
            reporting.abort();
            reporter.leave().await;
        }
        self.state.journal.close().await;
        self.state.telemetry.flush();
        ExitCode::SUCCESS
    }
}

impl Signals {
    fn new() -> io::Result<Self> {
        // Unless it is caught, a file size limit kills the process instead of failing the write.
        const SIGXFSZ: i32 = 25;
        drop(signal(SignalKind::from_raw(SIGXFSZ))?);
        Ok(Self {
            hangup: signal(SignalKind::hangup())?,
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    /// Waits for a signal to stop, and returns whether it was SIGTERM.
    async fn stop(&mut self, reload: &Trigger) -> bool {
        loop {
            tokio::select! {
                _ = self.hangup.recv() => reload.reload_everything(),
                _ = self.terminate.recv() => return true,
                _ = self.interrupt.recv() => return false,
            }
        }
    }
}

fn follow(follower: Arc<Follower>, state: Arc<State>) {
    tokio::spawn(async move {
        let following =
            follower.follow_forever(&state.feed, |issued| state.set_authority_warrants(&issued));
        tokio::join!(following, follower.renew_forever())
    });
}

/// Each client connection may need one to the upstream as well.
fn allow_descriptors(connections: usize) {
    let wanted = 2 * connections as u64 + 1024;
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
