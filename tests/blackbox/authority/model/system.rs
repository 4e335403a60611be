//! Sets up one replica for the model of leases, on a clock that stands still until the test moves
//! it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use bailiff::policy::time::Time;
use bailiff::state::{Clock, system_time};

use super::leases::{DEFAULT_TTL, MAX_TTL, SECOND, TtlSettings};
use super::replica::{self, Replica, Schema};
use crate::support::{EXPIRED, INVALID, OK, REVOKED, Reply, RequestBuilder, Value, json, text};

const MINTER: &str = r#"
path "auth/token/create*" { capabilities = ["update", "sudo"] }
path "jwt/creds/job" { capabilities = ["update"] }
"#;

pub struct SystemUnderTest {
    pub root_accessor: String,
    root: String,
    replica: Replica,
    time: Arc<AtomicI64>,
    schema: Option<Schema>,
}

impl SystemUnderTest {
    pub async fn start() -> Self {
        let schema = Schema::create().await;
        let lifetimes = format!("default_lease_ttl: {DEFAULT_TTL}, max_lease_ttl: {MAX_TTL}");
        let fixture = replica::fixture(schema.as_ref(), &lifetimes).await;

        // The clock starts on a whole second, so that a seed always gives the same sequence.
        let time = Arc::new(AtomicI64::new(system_time().seconds() * SECOND));
        let read = time.clone();
        let clock: Clock = Arc::new(move || Time::from_micros(read.load(SeqCst)));
        let root = replica::initialize(&fixture, &clock).await;
        let replica = Replica::start(fixture, clock).await;

        let own = replica.api("GET", "/v1/auth/token/lookup-self").token(&root).await.success();
        let root_accessor = text(&own["data"]["accessor"]);
        let system = Self { root_accessor, root, replica, time, schema };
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
        let request = self.replica.api("POST", &format!("/v1/{path}"));
        request.token(token.unwrap_or(&self.root)).json(body).await
    }

    pub async fn list(&self, path: &str) -> BTreeSet<String> {
        let reply = self.replica.api("LIST", &format!("/v1/{path}")).token(&self.root).await;
        if reply.status == 404 {
            return BTreeSet::new();
        }
        serde_json::from_value(reply.success()["data"]["keys"].clone()).unwrap()
    }

    /// Whether the gate lets the token through.
    pub async fn admits(&self, token: &str) -> bool {
        let outcome =
            RequestBuilder::new(self.replica.gate, "GET", "/").token(token).outcome().await;
        match outcome.as_str() {
            OK => true,
            // Which of these a dead token gets depends on whether the gate has seen it alive.
            EXPIRED | REVOKED | INVALID => false,
            other => panic!("the gate answered {other}"),
        }
    }

    pub async fn finish(self) {
        if let Some(schema) = self.schema {
            schema.remove().await;
        }
    }
}
