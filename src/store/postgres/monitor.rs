//! Keeps probing every address of every host, and tells the store's connections where to go.
//!
//! The probes run on a thread and on connections of their own. So a busy replica does not look like
//! a lost server, and no transaction waits for a probe while the primary answers.
//!
//! # Invariants
//!
//! - Each address is probed by itself. An address that hangs delays no probe of another address.
//! - A probe has no time limit. If its answer is late, the last proof runs out in the [`Survey`].
//! - A probe's connection is kept until its replacement has logged in. So a server that takes no
//!   more connections is not lost.

use std::collections::BTreeMap;
use std::sync::{Arc, Once, OnceLock};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::hosts::{Address, Hosts, Session};
use super::probe::{self, History, Optional};
use super::survey::{Route, Survey, Verdict};
use super::timelines::TimelineFile;
use crate::store::StoreError;

const PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// The pause after a connection could not be opened.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
const RESOLVE_INTERVAL: Duration = Duration::from_secs(1);
/// Behind a TCP proxy, only a new connection shows that the address leads to another server.
const RECONNECT_INTERVAL: Duration = Duration::from_secs(5);
/// The longest that a transaction waits for a primary, once every address has been tried.
pub const PATIENCE: Duration = Duration::from_secs(1);
const VERDICT_POLL: Duration = Duration::from_millis(5);

pub struct Monitor {
    shared: Arc<Shared>,
    /// The thread starts on first use, and ends when the sender is dropped.
    thread: OnceLock<Result<oneshot::Sender<()>, StoreError>>,
}

struct Shared {
    hosts: Hosts,
    survey: Mutex<Survey>,
    timelines: TimelineFile,
    warned_of_history: Once,
    warned_of_commit: Once,
    warned_of_ambiguity: Once,
}

impl Monitor {
    pub fn new(hosts: Hosts, timelines: TimelineFile) -> Result<Self, StoreError> {
        let mut survey = Survey::new(hosts.count(), hosts.connect_timeout());
        for history in timelines.read()? {
            survey.note_history(history);
        }
        let shared = Shared {
            survey: Mutex::new(survey),
            timelines,
            hosts,
            warned_of_history: Once::new(),
            warned_of_commit: Once::new(),
            warned_of_ambiguity: Once::new(),
        };
        Ok(Self { shared: Arc::new(shared), thread: OnceLock::new() })
    }

    pub fn verdict(&self) -> Verdict {
        self.shared.survey.lock().verdict(Instant::now())
    }

    pub fn require_not_replaced(&self, route: Route) -> Result<(), StoreError> {
        self.shared.survey.lock().require_not_replaced(route)
    }

    /// Returns the primary. If there is none, it waits until every address has been tried again.
    pub async fn primary(&self) -> Result<Route, StoreError> {
        self.thread.get_or_init(|| start(self.shared.clone())).as_ref().map_err(Clone::clone)?;
        let started = Instant::now();
        loop {
            let has_tried_again = self.shared.survey.lock().is_newer_than(started);
            let (cause, limit) = match self.verdict() {
                Verdict::Primary(route) => return Ok(route),
                // This allows for resolving a name, and then for a handshake.
                Verdict::Undecided(cause) => {
                    (cause, self.shared.hosts.handshake_timeout().saturating_mul(2))
                }
                Verdict::NoPrimary(cause) if has_tried_again => return Err(cause),
                Verdict::NoPrimary(cause) => (cause, PATIENCE),
            };
            if started.elapsed() > limit {
                return Err(cause);
            }
            sleep(VERDICT_POLL).await;
        }
    }

    /// Returns when the primary is on a route other than this one.
    pub async fn until_moved(&self, from: Route) {
        while !matches!(self.verdict(), Verdict::Primary(route) if route != from) {
            sleep(PROBE_INTERVAL).await;
        }
    }

    /// Opens a session on the primary, and runs `setup` in it.
    pub async fn connect(
        &self,
        purpose: &str,
        setup: &str,
    ) -> Result<(Session, Route), StoreError> {
        let route = self.primary().await?;
        let cause = match self.connect_to(route, purpose, setup).await {
            Ok(session) => return Ok((session, route)),
            Err(cause) => cause,
        };
        // The server may have changed since its last probe.
        if tokio::time::timeout(PATIENCE, self.until_moved(route)).await.is_err() {
            return Err(cause);
        }
        let route = self.primary().await?;
        Ok((self.connect_to(route, purpose, setup).await?, route))
    }

    async fn connect_to(
        &self,
        route: Route,
        purpose: &str,
        setup: &str,
    ) -> Result<Session, StoreError> {
        let hosts = &self.shared.hosts;
        let handshake = async {
            let session = hosts.open(route.address).await?;
            // A proxy can send two connections to one address to different servers.
            if probe::status(&session.client).await?.server != route.server {
                return Err(StoreError::Moved);
            }
            session.client.batch_execute(setup).await?;
            Ok(session)
        };
        let started = Instant::now();
        let result = tokio::select! {
            result = hosts.in_time(handshake) => result,
            () = self.until_moved(route) => Err(StoreError::Moved),
        };
        let took_ms = started.elapsed().as_millis() as u64;
        match &result {
            Ok(_) => tracing::debug!(purpose, took_ms, "database connection opened"),
            Err(cause) => tracing::debug!(purpose, took_ms, %cause, "database connection failed"),
        }
        result
    }
}

fn start(shared: Arc<Shared>) -> Result<oneshot::Sender<()>, StoreError> {
    let failed = |error: std::io::Error| StoreError::Engine(error.to_string());
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
    let (in_use, dropped) = oneshot::channel();
    let work = async move {
        let hosts = (0..shared.hosts.count()).map(|host| shared.watch_host(host));
        tokio::select! {
            _ = join_all(hosts) => {}
            _ = dropped => {}
        }
    };
    let thread = std::thread::Builder::new().name("store-monitor".into());
    thread.spawn(move || runtime.block_on(work)).map_err(failed)?;
    Ok(in_use)
}

impl Shared {
    /// Keeps one task running for each address that the host's name has.
    async fn watch_host(self: &Arc<Self>, host: usize) {
        let mut tasks: BTreeMap<Address, tokio::task::JoinHandle<()>> = BTreeMap::new();
        loop {
            let asked_at = Instant::now();
            match self.hosts.in_time(self.hosts.resolve(host)).await {
                Ok(addresses) => {
                    self.survey.lock().set_addresses(host, &addresses);
                    for (_, task) in tasks.extract_if(.., |address, _| !addresses.contains(address))
                    {
                        task.abort();
                    }
                    for address in addresses {
                        let watch = || tokio::spawn(self.clone().watch_address(address));
                        tasks.entry(address).or_insert_with(watch);
                    }
                }
                // If the name was resolved before, this records nothing, and its addresses stay.
                Err(cause) => {
                    self.survey.lock().record(Address { host, ip: None }, asked_at, Err(cause));
                }
            }
            sleep(RESOLVE_INTERVAL).await;
        }
    }

    async fn watch_address(self: Arc<Self>, address: Address) {
        loop {
            let asked_at = Instant::now();
            match self.open_unpooled(address).await {
                Ok(mut session) => loop {
                    session = tokio::select! {
                        () = self.probe_until_closed(address, &session) => break,
                        replacement = self.open_replacement(address) => replacement,
                    };
                },
                Err(cause) => {
                    self.survey.lock().record(address, asked_at, Err(cause));
                    sleep(RETRY_INTERVAL).await;
                }
            }
        }
    }

    /// Opens a session, unless the address is that of a transaction pooler.
    async fn open_unpooled(&self, address: Address) -> Result<Session, StoreError> {
        let handshake = async {
            let (first, second) =
                tokio::try_join!(self.hosts.open(address), self.hosts.open(address))?;
            // The test for a pooler takes many round trips. If this is a distant new primary, its
            // timeline must be known before a nearby old primary is picked.
            if !probe::status(&first.client).await?.is_standby {
                self.read_history(&first).await?;
            }
            Ok((first, second))
        };
        let (first, second) = self.hosts.in_time(handshake).await?;
        self.hosts.in_time(probe::refuse_pooler(&first.client, &second.client)).await?;
        Ok(first)
    }

    async fn open_replacement(&self, address: Address) -> Session {
        sleep(RECONNECT_INTERVAL).await;
        let handshake = || async {
            let session = self.hosts.open(address).await?;
            // A pooler lets a client log in even when it has no server process to give.
            probe::status(&session.client).await?;
            Ok(session)
        };
        loop {
            match self.hosts.in_time(handshake()).await {
                Ok(session) => return session,
                Err(cause) => tracing::debug!(%cause, "the probe's connection was not replaced"),
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    async fn probe_until_closed(&self, address: Address, session: &Session) {
        let mut known = None;
        while !session.client.is_closed() {
            let asked_at = Instant::now();
            let outcome = self.probe(address, session, &mut known).await;
            // A connection that was closed says nothing about the server. The next attempt will.
            if outcome.is_ok() || !session.client.is_closed() {
                self.record(address, asked_at, outcome);
            }
            sleep(PROBE_INTERVAL).await;
        }
    }

    /// `known` keeps what does not change during a session.
    async fn probe(
        &self,
        address: Address,
        session: &Session,
        known: &mut Option<Route>,
    ) -> Result<Route, StoreError> {
        let status = probe::status(&session.client).await?;
        if status.is_standby {
            return Err(StoreError::ReadOnly);
        }
        // A promoted server replaces the old primary even before it takes writes.
        let route = match *known {
            Some(route) => route,
            None => {
                let history = self.read_history(session).await?;
                *known.insert(Route { address, server: status.server, history })
            }
        };
        self.survey.lock().require_latest(route.history)?;
        if status.is_read_only {
            return Err(StoreError::ReadOnly);
        }
        if status.has_synchronous_standbys {
            self.survey.lock().note_committing(address);
            if let Optional::Refused(cause) = probe::commit(&session.client).await? {
                self.warned_of_commit.call_once(|| {
                    tracing::warn!(
                        %cause,
                        "PostgreSQL refuses the test of its synchronous standbys, so an old \
                         primary is noticed only if the new primary can be reached"
                    );
                });
            }
        }
        Ok(route)
    }

    async fn read_history(&self, session: &Session) -> Result<Option<History>, StoreError> {
        match probe::history(&session.client).await? {
            Optional::Answered(history) => {
                self.note_history(history);
                Ok(Some(history))
            }
            Optional::Refused(cause) => {
                self.warned_of_history.call_once(|| {
                    tracing::warn!(
                        %cause,
                        "PostgreSQL does not tell its timeline, so an old primary that still \
                         takes writes can't be told from the new primary"
                    );
                });
                Ok(None)
            }
        }
    }

    fn note_history(&self, history: History) {
        let mut survey = self.survey.lock();
        if !survey.note_history(history) {
            return;
        }
        let histories = survey.histories();
        drop(survey);
        if let Err(error) = self.timelines.write(&histories) {
            tracing::warn!(%error, "PostgreSQL's timeline cannot be saved in `state_dir`");
        }
    }

    fn record(&self, address: Address, asked_at: Instant, outcome: Result<Route, StoreError>) {
        let mut survey = self.survey.lock();
        survey.record(address, asked_at, outcome);
        if survey.is_ambiguous(Instant::now()) {
            self.warned_of_ambiguity.call_once(|| {
                tracing::warn!(
                    "several PostgreSQL hosts take writes, and no timeline shows which is the \
                     primary, so replicas may use different hosts"
                );
            });
        }
    }
}
