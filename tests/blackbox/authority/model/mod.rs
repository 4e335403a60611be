//! Runs random operations on tokens and leases, and compares the results with a simple model. The
//! authority and its gate run in the test's process, on a clock that the test moves. The model in
//! `revocation/` runs in the same way.
//!
//! With `BAILIFF_TEST_POSTGRES=URL`, the test runs on PostgreSQL in a schema of its own. With
//! `BAILIFF_TEST_SEED=N`, the test runs another sequence.

mod large;
mod leases;
mod replica;
mod revocation;
mod system;

use std::collections::BTreeSet;

use fastrand::Rng;
use leases::{Kind, Lease, Model, SECOND, TtlSettings};
use system::SystemUnderTest;

use crate::support::{Reply, Value, json, wait_until};

const STEPS: usize = 600;
/// Each step draws a number below 100 that picks its operation. From this number up, time passes.
const ADVANCE_CLOCK: u8 = 88;
const CREATORS: [&str; 4] = ["create", "create-orphan", "create/a", "create/ab"];
/// Some of these prefixes end in the middle of a path segment, and must not match that segment.
const PREFIXES: [&str; 5] = [
    "auth/token/create",
    "auth/token/create-orphan/",
    "auth/token/create/a",
    "jwt/creds",
    "jwt/cr",
];

struct Simulation {
    system: SystemUnderTest,
    model: Model,
    rng: Rng,
    /// The situations that have occurred, so that a sequence that tests nothing fails.
    covered: BTreeSet<&'static str>,
}

#[tokio::test]
async fn random_operations_agree_with_the_model() {
    let seed = std::env::var("BAILIFF_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let system = SystemUnderTest::start().await;
    let model = Model::new(system.now());
    let mut simulation =
        Simulation { system, model, rng: Rng::with_seed(seed), covered: BTreeSet::new() };
    for step in 0..STEPS {
        print!("\nseed {seed}, step {step}: ");
        simulation.step().await;
    }
    simulation.check_gate(0..simulation.model.leases.len()).await;
    let all = ["batch", "capped", "cascade", "dead caller", "expiry", "secret", "spared"];
    assert_eq!(simulation.covered, all.into());
    simulation.system.finish().await;
}

impl Simulation {
    async fn step(&mut self) {
        let before = self.model.live();
        let known = self.model.leases.len();
        let choice = if known == 0 { 0 } else { self.rng.u8(..100) };
        match choice {
            0..42 => self.create().await,
            42..54 => self.take_secret().await,
            54..76 => self.renew().await,
            76..82 => self.revoke().await,
            82..86 => self.revoke_orphan().await,
            86..ADVANCE_CLOCK => self.revoke_prefix().await,
            ADVANCE_CLOCK.. => self.advance_clock(),
        }
        let ended: Vec<_> = before.difference(&self.model.live()).copied().collect();
        if choice >= ADVANCE_CLOCK {
            // No request acknowledges an expiry, so the gate may learn of a parent's expiry a
            // moment later.
            self.check_store().await;
            for &index in &ended {
                let token = &self.model.leases[index].token;
                wait_until("an expiry", async || !self.system.admits(token).await).await;
                self.covered.insert("expiry");
            }
            // A renewed lease must outlive the first expiry that the gate learned.
            self.check_gate(self.model.live().into_iter()).await;
        }
        let count = self.model.leases.len();
        let any = self.pick(|_| true);
        self.check_gate(ended.into_iter().chain(known..count).chain(any)).await;
        self.check_store().await;
    }

    /// Picks a lease that fits. Seven times in eight, the lease is alive.
    fn pick(&mut self, fits: impl Fn(&Lease) -> bool) -> Option<usize> {
        let leases = &self.model.leases;
        let alive = self.rng.u8(..8) > 0;
        let fitting =
            (0..leases.len()).filter(|&index| leases[index].alive == alive && fits(&leases[index]));
        self.rng.choice(fitting.collect::<Vec<_>>())
    }

    /// One time in `odds`, returns from 1 to `most` seconds. Otherwise returns 0, which means "not
    /// set".
    fn random_seconds(&mut self, odds: u8, most: i64) -> i64 {
        if self.rng.u8(..odds) == 0 { self.rng.i64(1..=most) } else { 0 }
    }

    async fn create(&mut self) {
        let mut creator = self.pick(|lease| lease.kind != Kind::Secret);
        // One time in six, the root token is the creator.
        if creator.is_some() && self.rng.u8(..6) == 0 {
            creator = None;
        }
        let route = CREATORS[self.rng.usize(..CREATORS.len())];
        let kind = if self.rng.u8(..6) == 0 { Kind::Batch } else { Kind::Service };
        let mut settings =
            TtlSettings { ttl: self.random_seconds(2, 500), ..TtlSettings::default() };
        if kind == Kind::Service {
            settings.explicit_max = self.random_seconds(4, 200);
            // With a role, a renewal reads the role's period.
            settings.period = if route.contains('/') { 0 } else { self.random_seconds(3, 400) };
        }
        print!("{creator:?} calls {route} for {kind:?} {settings:?}");
        let body = json!({
            "policies": ["minter"],
            "type": if kind == Kind::Batch { "batch" } else { "service" },
            "ttl": settings.ttl,
            "explicit_max_ttl": settings.explicit_max,
            "period": settings.period,
        });
        let path = format!("auth/token/{route}");
        let caller = creator.map(|index| &self.model.leases[index]);
        let reply = self.system.post(caller.map(|lease| &*lease.token), &path, body).await;
        match caller {
            Some(caller) if !caller.alive => {
                self.covered.insert("dead caller");
                return assert_status(&reply, 403);
            }
            Some(caller) if caller.kind == Kind::Batch => return assert_status(&reply, 400),
            _ => assert_status(&reply, 200),
        }
        let auth = &reply.json()["auth"];
        let parent = if route == "create-orphan" { None } else { creator };
        let lease = Lease::new(
            kind,
            path,
            text_or_empty(&auth["client_token"]),
            text_or_empty(&auth["accessor"]),
        );
        assert_eq!(auth["lease_duration"], self.model.add(lease, parent, settings).unwrap());
        if kind == Kind::Batch {
            self.covered.insert("batch");
        }
    }

    async fn take_secret(&mut self) {
        let Some(index) = self.pick(|lease| lease.kind != Kind::Secret) else { return };
        print!("{index} takes a secret");
        let holder = self.model.leases[index].clone();
        let reply = self.system.post(Some(&holder.token), "jwt/creds/job", json!({})).await;
        if !holder.alive {
            return assert_status(&reply, 403);
        }
        let body = reply.json();
        let by_batch = holder.kind == Kind::Batch;
        let token = text_or_empty(&body["data"]["token"]);
        let id = text_or_empty(&body["lease_id"]);
        let lease = Lease::new(Kind::Secret, "jwt/creds/job".into(), token, id);
        let settings =
            TtlSettings { ends_by: by_batch.then_some(holder.expires), ..TtlSettings::SECRET };
        let granted =
            self.model.add(lease, if by_batch { holder.parent } else { Some(index) }, settings);
        assert_status(&reply, if granted.is_some() { 200 } else { 400 });
        assert_eq!(body["lease_duration"], json!(granted));
        self.covered.insert("secret");
    }

    async fn renew(&mut self) {
        let Some(index) = self.pick(|_| true) else { return };
        let increment = self.random_seconds(2, 400);
        let lease = self.model.leases[index].clone();
        print!("renew {index} by {increment}");
        let (path, mut body) = self.request_for(&lease, "renew");
        body["increment"] = increment.into();
        let reply = self.system.post(None, &path, body).await;
        let Some(ttl) = self.model.renew(index, increment) else {
            return assert_status(&reply, 400);
        };
        assert_status(&reply, 200);
        let body = reply.json();
        let grant = if lease.kind == Kind::Secret { &body } else { &body["auth"] };
        assert_eq!(grant["lease_duration"], ttl);
        if ttl < increment {
            self.covered.insert("capped");
        }
    }

    async fn revoke(&mut self) {
        let Some(index) = self.pick(|_| true) else { return };
        print!("revoke {index}");
        let lease = self.model.leases[index].clone();
        let (path, body) = self.request_for(&lease, "revoke");
        let reply = self.system.post(None, &path, body).await;
        if lease.alive && lease.kind == Kind::Batch {
            return assert_status(&reply, 400);
        }
        assert_status(&reply, if !lease.alive && path.ends_with("-accessor") { 200 } else { 204 });
        let before = self.model.live().len();
        self.model.end(|other, _| other == index);
        if before - self.model.live().len() > 1 {
            self.covered.insert("cascade");
        }
    }

    async fn revoke_orphan(&mut self) {
        let Some(index) = self.pick(|lease| lease.kind == Kind::Service) else { return };
        print!("revoke {index} and spare its children");
        let lease = &self.model.leases[index];
        let body = json!({"token": lease.token});
        let reply = self.system.post(None, "auth/token/revoke-orphan", body).await;
        assert_status(&reply, if lease.alive { 204 } else { 400 });
        for child in &mut self.model.leases {
            if child.alive && child.kind == Kind::Service && child.parent == Some(index) {
                child.parent = None;
                self.covered.insert("spared");
            }
        }
        self.model.end(|other, _| other == index);
    }

    async fn revoke_prefix(&mut self) {
        let prefix = PREFIXES[self.rng.usize(..PREFIXES.len())];
        print!("revoke {prefix}");
        let path = format!("sys/leases/revoke-prefix/{prefix}");
        assert_status(&self.system.post(None, &path, json!({})).await, 204);
        let folder = format!("{}/", prefix.trim_end_matches('/'));
        let under = |lease: &Lease| format!("{}/", lease.path).starts_with(&folder);
        self.model.end(|_, lease| lease.kind != Kind::Batch && under(lease));
    }

    /// Often moves the clock exactly to the next expiry, or to one microsecond before that expiry.
    fn advance_clock(&mut self) {
        let live = self.model.leases.iter().filter(|lease| lease.alive);
        let now = match (live.map(|lease| lease.expires).min(), self.rng.u8(..3)) {
            (Some(next), 0) => next,
            (Some(next), 1) => next - 1,
            _ => self.model.now + self.rng.i64(0..30 * SECOND),
        };
        print!("wait {} µs", now - self.model.now);
        self.system.set_clock(now);
        self.model.now = now;
        self.model.end(|_, lease| lease.expires <= now);
    }

    /// Picks one of the routes that apply `verb` to the lease. Returns the route's path and the
    /// body.
    fn request_for(&mut self, lease: &Lease, verb: &str) -> (String, Value) {
        match lease.kind {
            Kind::Secret => (format!("sys/leases/{verb}"), json!({"lease_id": lease.name})),
            Kind::Service if self.rng.bool() => {
                (format!("auth/token/{verb}-accessor"), json!({"accessor": lease.name}))
            }
            _ => (format!("auth/token/{verb}"), json!({"token": lease.token})),
        }
    }

    async fn check_gate(&self, leases: impl Iterator<Item = usize>) {
        for index in leases {
            let lease = &self.model.leases[index];
            assert_eq!(self.system.admits(&lease.token).await, lease.alive, "{index}: {lease:?}");
        }
    }

    async fn check_store(&self) {
        let named = |kind| {
            let live =
                self.model.leases.iter().filter(move |lease| lease.alive && lease.kind == kind);
            live.map(|lease| lease.name.trim_start_matches("jwt/creds/job/").to_owned())
        };
        let accessors = named(Kind::Service).chain([self.system.root_accessor.clone()]);
        assert_eq!(self.system.list("auth/token/accessors").await, accessors.collect());
        let secrets = self.system.list("sys/leases/lookup/jwt/creds/job").await;
        assert_eq!(secrets, named(Kind::Secret).collect());
    }
}

#[track_caller]
fn assert_status(reply: &Reply, status: u16) {
    assert_eq!(reply.status, status, "{}", reply.text());
}

fn text_or_empty(value: &Value) -> String {
    value.as_str().unwrap_or_default().into()
}
