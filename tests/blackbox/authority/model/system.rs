//! Starts an authority and a gate in the test's process. They are wired as `serve` wires them,
//! except that the test controls the clock.

use std::collections::BTreeSet;
use std::io::sink;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use bailiff::authority::{self, Authority};
use bailiff::cli::serve::Listeners;
use bailiff::policy::time::Time;
use bailiff::reload;
use bailiff::state::{Clock, State, system_time};
use bailiff::store::{Journal, Location, Store};
use bailiff::telemetry::Telemetry;

use super::leases::{DEFAULT_TTL, MAX_TTL, SECOND, TtlSettings};
use crate::support::{
    EXPIRED, Fixture, INVALID, OK, REVOKED, Reply, RequestBuilder, Value, json, text,
};

const MINTER: &str = r#"
path "auth/token/create*" { capabilities = ["update", "sudo"] }
path "jwt/creds/job" { capabilities = ["update"] }
"#;

pub struct SystemUnderTest {
    pub root_accessor: String,
    root: String,
    api: SocketAddr,
    gate: SocketAddr,
    time: Arc<AtomicI64>,
    schema: Option<Schema>,
    _running: (Listeners, Fixture),
}

/// A schema for this test alone, so that the PostgreSQL database need not be empty.
struct Schema {
    database: String,
    name: String,
}

impl SystemUnderTest {
    pub async fn start() -> Self {
        let schema = Schema::create().await;
        let store = schema.as_ref().map(|schema| format!("store: '{}',", schema.url()));
        let lifetimes = format!("default_lease_ttl: {DEFAULT_TTL}, max_lease_ttl: {MAX_TTL}");
        let fixture = Fixture::new().await.file("seal.key", "k".repeat(32)).authority(&format!(
            "{} seal_key_file: seal.key, {lifetimes}",
            store.unwrap_or_default()
        ));

        // The clock starts on a whole second, so that a seed always gives the same sequence.
        let time = Arc::new(AtomicI64::new(system_time().seconds() * SECOND));
        let read = time.clone();
        let clock: Clock = Arc::new(move || Time::from_micros(read.load(SeqCst)));
        let loaded = reload::load(&fixture.path("bailiff.yaml"), clock()).ok().unwrap();
        let config = loaded.config();
        let startup = &loaded.config().startup;
        let root = authority::initialize(config, 1, 1, clock()).await.unwrap().root_token;
        let telemetry = Arc::new(Telemetry::start(sink(), sink(), tracing::Level::ERROR).unwrap());
        let store = Store::open(Location::Embedded(startup.state_dir.clone())).await.unwrap();
        let journal = Journal::open(store.clone(), startup.limits.interceptions, telemetry.clone());
        let state = State::new(
            loaded.snapshot(),
            loaded.feed.clone(),
            journal.await.unwrap(),
            clock,
            telemetry,
        );
        let authority = Authority::start(config, &store, state.clone()).await.unwrap();
        let client = authority.as_ref().map(Authority::local_client);
        let server =
            Listeners::start(&loaded, &state, client, authority.map(authority::handler)).unwrap();

        let address = |name| server.addresses.iter().find(|(found, _)| *found == name).unwrap().1;
        let api = address("authority");
        let gate = address("proxy");
        let own = RequestBuilder::new(api, "GET", "/v1/auth/token/lookup-self")
            .token(&root)
            .await
            .success();
        let root_accessor = text(&own["data"]["accessor"]);
        let system =
            Self { root_accessor, root, api, gate, time, schema, _running: (server, fixture) };
        let TtlSettings { ttl, explicit_max, .. } = TtlSettings::SECRET;
        for (path, body) in [
            ("sys/policy/minter", json!({"policy": MINTER})),
            ("auth/token/roles/a", json!({})),
            ("auth/token/roles/ab", json!({"path_suffix": "v1"})),
            ("jwt/roles/job", json!({"ttl": ttl, "max_ttl": explicit_max})),
        ] {
            assert_eq!(system.post(None, path, body).await.outcome(), "204", "{path}");
        }
        system
    }

    pub fn now(&self) -> i64 {
        self.time.load(SeqCst)
    }

    pub fn set_clock(&self, micros: i64) {
        self.time.store(micros, SeqCst);
    }

    /// Sends the request with the root token, unless `token` is given.
    pub async fn post(&self, token: Option<&str>, path: &str, body: Value) -> Reply {
        let request = RequestBuilder::new(self.api, "POST", &format!("/v1/{path}"));
        request.token(token.unwrap_or(&self.root)).json(body).await
    }

    pub async fn list(&self, path: &str) -> BTreeSet<String> {
        let reply =
            RequestBuilder::new(self.api, "LIST", &format!("/v1/{path}")).token(&self.root).await;
        if reply.status == 404 {
            return BTreeSet::new();
        }
        serde_json::from_value(reply.success()["data"]["keys"].clone()).unwrap()
    }

    /// Whether the gate lets the token through.
    pub async fn admits(&self, token: &str) -> bool {
        let outcome = RequestBuilder::new(self.gate, "GET", "/").token(token).outcome().await;
        match outcome.as_str() {
            OK => true,
            // Which of these a dead token gets depends on whether the gate has seen it alive.
            EXPIRED | REVOKED | INVALID => false,
            other => panic!("the gate answered {other}"),
        }
    }

    pub async fn finish(self) {
        if let Some(schema) = self.schema {
            schema.run(&format!("DROP SCHEMA {} CASCADE", schema.name)).await.ok();
        }
    }
}

impl Schema {
    async fn create() -> Option<Self> {
        let database = std::env::var("BAILIFF_TEST_POSTGRES").ok()?;
        let schema = Self { database, name: format!("model_{}", fastrand::u64(..)) };
        schema.run(&format!("CREATE SCHEMA {}", schema.name)).await.unwrap();
        Some(schema)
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
