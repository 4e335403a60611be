//! Starts an authority and a gate in the test's process. They are wired as `serve` wires them,
//! except that the test supplies the clock.

use std::io::sink;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use bailiff::authority::{self, Authority};
use bailiff::cli::serve::Listeners;
use bailiff::feed::Reporter;
use bailiff::reload::{self, Loaded};
use bailiff::state::{Clock, State};
use bailiff::store::{Journal, Location, Store};
use bailiff::telemetry::Telemetry;

use crate::support::{Fixture, RequestBuilder};

/// A process can set up its log only once, so all replicas share it.
static TELEMETRY: LazyLock<Arc<Telemetry>> =
    LazyLock::new(|| Arc::new(Telemetry::start(sink(), sink(), tracing::Level::ERROR).unwrap()));

/// One authority with its gate.
pub struct Replica {
    pub api: SocketAddr,
    pub gate: SocketAddr,
    _running: (Listeners, Fixture),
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
    reload::load(&fixture.path("bailiff.yaml"), clock()).ok().expect("the config is not valid")
}

impl Replica {
    /// Serves a store that is already initialized.
    pub async fn start(fixture: Fixture, clock: Clock) -> Self {
        let loaded = load(&fixture, &clock);
        let config = loaded.config();
        let startup = &config.startup;
        let telemetry = TELEMETRY.clone();
        let store = Store::open(Location::Embedded(startup.state_dir.clone())).await.unwrap();
        let journal = Journal::open(store.clone(), startup.limits.interceptions, telemetry.clone());
        let state = State::new(
            loaded.snapshot(),
            loaded.feed.clone(),
            journal.await.unwrap(),
            clock,
            telemetry,
        );
        let authority = Authority::start(config, &store, state.clone()).await.unwrap().unwrap();
        let client = Authority::local_client(&authority);
        let handler = authority::handler(authority);
        let server =
            Listeners::start(&loaded, &state, Some(client.clone()), Some(handler)).unwrap();
        let reporter = Reporter::new(state, client, None);
        tokio::spawn(async move { reporter.report_forever().await });

        let address = |name| server.addresses.iter().find(|(found, _)| *found == name).unwrap().1;
        Self { api: address("authority"), gate: address("proxy"), _running: (server, fixture) }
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
