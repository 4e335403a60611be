//! Starts an authority and a gate in the test's process. They are wired as `serve` wires them,
//! except that the test supplies the clock.

use std::io::sink;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bailiff::authority::{self, Authority};
use bailiff::cli::serve::Listeners;
use bailiff::feed::{GateIdentity, Reporter};
use bailiff::reload::{self, Loaded};
use bailiff::state::{Clock, State};
use bailiff::store::{Journal, Location, Store};
use bailiff::telemetry::Telemetry;
use tokio::runtime::Builder;
use tokio::sync::{mpsc, oneshot};

use crate::support::{Fixture, RequestBuilder};

/// A process can set up its log only once, so all replicas share it.
static TELEMETRY: LazyLock<Arc<Telemetry>> =
    LazyLock::new(|| Arc::new(Telemetry::start(sink(), sink(), tracing::Level::ERROR).unwrap()));

/// One authority with its gate.
pub struct Replica {
    pub api: SocketAddr,
    pub gate: SocketAddr,
    /// The replica stops when this is dropped.
    stalls: mpsc::UnboundedSender<Duration>,
    _fixture: Fixture,
}

/// A schema for one test alone, so that the PostgreSQL database need not be empty.
pub struct Schema {
    database: String,
    name: String,
}

/// Makes a fixture whose authority has these further keys. Its store is `schema`, or else SQLite.
pub async fn fixture(schema: Option<&Schema>, keys: &str) -> Fixture {
    let store = schema.map(|schema| format!("store: '{}',", schema.url())).unwrap_or_default();
    let keys = format!("{store} seal_key_file: seal.key, {keys}");
    Fixture::new().await.file("seal.key", "k".repeat(32)).authority(&keys)
}

/// Initializes the fixture's store, and returns the root token.
pub async fn initialize(fixture: &Fixture, clock: &Clock) -> String {
    authority::initialize(load(fixture, clock).config(), 1, 1, clock()).await.unwrap().root_token
}

fn load(fixture: &Fixture, clock: &Clock) -> Loaded {
    reload::load(&fixture.path("bailiff.yaml"), clock()).unwrap()
}

/// Wires one process's parts together. Their background tasks run on the caller's runtime.
async fn serve(loaded: &Loaded, clock: Clock) -> Listeners {
    let config = loaded.config();
    let startup = &config.startup;
    let store = Store::open(Location::Embedded(startup.state_dir.clone())).await.unwrap();
    let journal = Journal::open(store.clone(), startup.limits.interceptions, TELEMETRY.clone());
    let journal = journal.await.unwrap();
    let state =
        State::new(loaded.snapshot(), loaded.feed.clone(), journal, clock, TELEMETRY.clone());
    let authority = Authority::start(config, &store, state.clone()).await.unwrap().unwrap();
    let client = Authority::local_client(&authority);
    let identity = GateIdentity::open(&startup.state_dir, &store).await;
    let reporter = Reporter::new(state.clone(), client.clone(), identity, None, startup);
    tokio::spawn(async move { reporter.report_forever().await });
    Listeners::start(loaded, &state, Some(client), Some(authority::handler(authority))).unwrap()
}

impl Replica {
    /// Serves a store that is already initialized. The replica has a main thread of its own.
    pub async fn start(fixture: Fixture, clock: Clock) -> Self {
        let loaded = load(&fixture, &clock);
        let (send_addresses, addresses) = oneshot::channel();
        let (stalls, mut next_stall) = mpsc::unbounded_channel();
        let main = async move {
            let listeners = serve(&loaded, clock).await;
            send_addresses.send(listeners.addresses.clone()).unwrap();
            while let Some(duration) = next_stall.recv().await {
                std::thread::sleep(duration);
            }
        };
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        std::thread::spawn(move || runtime.block_on(main));

        let addresses = addresses.await.expect("the replica did not start");
        let address = |name| addresses.iter().find(|(found, _)| *found == name).unwrap().1;
        Self { api: address("authority"), gate: address("proxy"), stalls, _fixture: fixture }
    }

    /// Blocks the replica's main thread for a while. The replica still answers requests, but it
    /// lags behind the change log.
    pub fn stall(&self, duration: Duration) {
        self.stalls.send(duration).unwrap();
    }

    /// Builds a request to the authority that has no credentials.
    pub fn api(&self, method: &str, path: &str) -> RequestBuilder {
        RequestBuilder::new(self.api, method, path)
    }
}

impl Schema {
    /// Returns `None` unless `BAILIFF_TEST_POSTGRES` is set.
    pub async fn create() -> Option<Self> {
        let database = std::env::var("BAILIFF_TEST_POSTGRES").ok()?;
        let schema = Self { database, name: format!("model_{}", fastrand::u64(..)) };
        schema.run(&format!("CREATE SCHEMA {}", schema.name)).await.unwrap();
        Some(schema)
    }

    pub async fn remove(self) {
        self.run(&format!("DROP SCHEMA {} CASCADE", self.name)).await.ok();
    }

    fn url(&self) -> String {
        let joint = if self.database.contains('?') { '&' } else { '?' };
        format!("{}{joint}options=-csearch_path%3D{}", self.database, self.name)
    }

    async fn run(&self, sql: &str) -> Result<(), tokio_postgres::Error> {
        let (client, connection) =
            tokio_postgres::connect(&self.database, tokio_postgres::NoTls).await?;
        tokio::spawn(connection);
        client.batch_execute(sql).await
    }
}
