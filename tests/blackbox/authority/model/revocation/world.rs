//! The installation that the thief and the bystander share: its replicas, its clock, and the grants
//! that the operator has configured.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bailiff::policy::time::Time;
use bailiff::state::{Clock, system_time};
use fastrand::Rng;

use crate::authority::model::leases::SECOND;
use crate::authority::model::replica::{self, Replica, Schema};
use crate::support::{
    AUTHORITY, DENIED, EXPIRED, INVALID, ISSUER, Key, OK, REVOKED, RequestBuilder, Value, json,
    text,
};

// Lifetimes, in seconds.
pub const ACCESS_TTL: i64 = 300;
pub const BILLING_TTL: i64 = 600;
pub const REFRESH_TTL: i64 = 2700;
pub const LOGIN_TTL: i64 = 3600;
pub const LEASED_TTL: i64 = 3000;
pub const MAX_TOKEN_TTL: i64 = 7200;
pub const SIGNAL_TTL: i64 = 900;
/// How long after its `exp` a JWT still passes.
pub const LEEWAY: i64 = 30;

/// How long the other replica may lag behind an ending.
pub const LAG: Duration = Duration::from_millis(40);

/// The network of a first token that is bound. The roles that name a network name a wider one.
pub const OFFICE: &str = "127.0.0.0/16";
pub const CAMPUS: &str = "127.0.0.0/8";
/// A `revoke` warrant catches every token that is sent to this path.
pub const TRAP: &str = "/trap";

/// Allows every way to derive a token, but no way to make a login.
const WORKER: &str = r#"
path "auth/token/create" { capabilities = ["update"] }
path "auth/token/create-orphan" { capabilities = ["update"] }
path "auth/token/create/ci" { capabilities = ["update"] }
path "auth/token/create/daemon" { capabilities = ["update"] }
path "auth/token/revoke-orphan" { capabilities = ["update", "sudo"] }
path "jwt/creds/*" { capabilities = ["read", "update"] }
"#;

const LOGIN_SERVICE: &str = r#"
path "tokens" { capabilities = ["update"] }
path "auth/approle/role/fleet/secret-id" { capabilities = ["update"] }
path "auth/approle/role/fleet/custom-secret-id" { capabilities = ["update"] }
"#;

pub struct World {
    /// Two replicas on PostgreSQL, or one on SQLite.
    pub replicas: Vec<Replica>,
    pub root: String,
    /// Signs the tokens and the signals of the outside issuer.
    pub provider: Key,
    time: Arc<AtomicI64>,
    schema: Option<Schema>,
}

impl World {
    pub async fn start(area_mode: &str) -> Self {
        let time = Arc::new(AtomicI64::new(system_time().seconds() * SECOND));
        let ticks = time.clone();
        // As on a real clock, no two things happen at the same moment.
        let clock: Clock = Arc::new(move || Time::from_micros(ticks.fetch_add(1, SeqCst)));
        let keys = format!(
            "area_mode: {area_mode}, entry_area: hall, areas: {{hall: {{to: [billing]}}, \
             billing: {{to: [hall], ttl: {BILLING_TTL}s, scopes: [billing]}}}}, \
             profiles: {{web: {{access_ttl: {ACCESS_TTL}s, refresh_ttl: {REFRESH_TTL}s}}}}, \
             receivers: {{warrant_ttl: {SIGNAL_TTL}s}}, \
             default_lease_ttl: {LOGIN_TTL}, max_lease_ttl: {MAX_TOKEN_TTL}"
        );
        let provider = Key::named("provider");
        let schema = Schema::create().await;
        let fixture =
            async || replica::fixture(schema.as_ref(), &keys).await.jwks_issuer(&[&provider]);

        let first = fixture().await;
        let root = replica::initialize(&first, &clock).await;
        let mut replicas = vec![Replica::start(first, clock.clone()).await];
        if schema.is_some() {
            replicas.push(Replica::start(fixture().await, clock).await);
        }
        let world = Self { replicas, root, provider, time, schema };
        world.configure().await;
        world
    }

    async fn configure(&self) {
        let own_keys = format!("http://{}/.well-known/jwks.json", self.replicas[0].api);
        let staff = json!({
            "user_claim": "sub", "bound_audiences": ["orders"], "clock_skew_leeway": -1,
            "token_policies": ["worker"], "token_ttl": LOGIN_TTL,
        });
        let mut front_desk = staff.clone();
        front_desk["bound_claims"] = json!({"desk": "front"});
        front_desk["token_policies"] = json!(["worker", "login-service"]);
        let job = json!({"scopes": ["job"], "ttl": LEASED_TTL, "max_ttl": LEASED_TTL});
        let mut robot = job.clone();
        robot["subject"] = json!("robot");
        robot["bound_cidrs"] = json!([CAMPUS]);
        let provider_keys = [&self.provider.public];
        for (path, body) in [
            ("sys/policy/worker", json!({"policy": WORKER})),
            ("sys/policy/login-service", json!({"policy": LOGIN_SERVICE})),
            ("auth/token/roles/office", json!({"token_bound_cidrs": [OFFICE]})),
            (
                "auth/token/roles/ci",
                json!({"allowed_policies": ["worker"], "token_bound_cidrs": [CAMPUS]}),
            ),
            ("auth/token/roles/daemon", json!({"allowed_policies": ["worker"], "orphan": true})),
            ("jwt/roles/job", job),
            ("jwt/roles/robot", robot),
            (
                "auth/jwt/config",
                json!({"jwt_validation_pubkeys": provider_keys, "bound_issuer": ISSUER}),
            ),
            ("auth/jwt/role/staff", staff.clone()),
            ("auth/jwt/role/front-desk", front_desk.clone()),
            ("sys/auth/own", json!({"type": "jwt"})),
            ("auth/own/config", json!({"jwks_url": own_keys, "bound_issuer": AUTHORITY})),
            ("auth/own/role/staff", staff),
            ("auth/own/role/front-desk", front_desk),
            ("auth/approle/role/fleet", json!({"token_policies": ["worker"]})),
            ("auth/approle/role/fleet/role-id", json!({"role_id": "fleet"})),
            ("warrants/trap", json!({"match": {"path": TRAP}})),
        ] {
            self.write(&format!("/v1/{path}"), body).await;
        }
    }

    /// Returns the time in Unix seconds.
    pub fn now(&self) -> i64 {
        self.time.load(SeqCst) / SECOND
    }

    pub fn advance(&self, seconds: i64) {
        self.time.fetch_add(seconds * SECOND, SeqCst);
    }

    /// Picks a replica. This draws the same from `rng` on both stores.
    pub fn any_replica(&self, rng: &mut Rng) -> &Replica {
        &self.replicas[usize::from(rng.bool()) % self.replicas.len()]
    }

    /// Returns the other replica, or the same replica if there is only one.
    pub fn other_replica(&self, replica: &Replica) -> &Replica {
        let other = self.replicas.iter().find(|other| other.api != replica.api);
        other.unwrap_or(&self.replicas[0])
    }

    /// Makes the other replica lag, if there is one.
    pub fn stall_other(&self, replica: &Replica, duration: Duration) {
        for other in self.replicas.iter().filter(|other| other.api != replica.api) {
            other.stall(duration);
        }
    }

    /// Sends a `POST` with the root token. The request must succeed.
    pub async fn write(&self, path: &str, body: Value) -> Value {
        self.replicas[0].api("POST", path).token(&self.root).json(body).await.success()
    }

    /// Creates a service token as the operator.
    pub async fn service(&self, name: &str, policy: &str) -> String {
        let body = json!({"display_name": name, "policies": [policy], "ttl": MAX_TOKEN_TTL});
        text(&self.write("/v1/auth/token/create", body).await["auth"]["client_token"])
    }

    /// Returns what the authority says about one of its own tokens.
    pub async fn introspect(&self, replica: &Replica, token: &str) -> Value {
        let request = replica.api("POST", "/oauth/introspect").token(&self.root);
        request.form(&[("token", token)]).await.success()
    }

    pub async fn finish(self) {
        if let Some(schema) = self.schema {
            schema.remove().await;
        }
    }
}

/// Whether the replica's gate lets the token through.
pub async fn admits(replica: &Replica, token: &str) -> bool {
    let outcome = RequestBuilder::new(replica.gate, "GET", "/").token(token).outcome().await;
    match outcome.as_str() {
        OK => true,
        DENIED | EXPIRED | INVALID | REVOKED => false,
        other => panic!("the gate answered {other}"),
    }
}
