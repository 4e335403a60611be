//! Random operations on tokens and leases, held against a simple model. The authority and its gate
//! run in this process, on a clock that the test moves.
//!
//! `BAILIFF_TEST_POSTGRES=URL` runs it on PostgreSQL, in a schema of its own.
//! `BAILIFF_TEST_SEED=N` runs another sequence.

mod leases;
mod subject;

use std::collections::BTreeSet;

use fastrand::Rng;
use leases::{Kind, Lease, Model, SECOND, Terms};
use subject::Subject;

use crate::support::{Reply, Value, json, wait_until};

const STEPS: usize = 600;
const CREATORS: [&str; 4] = ["create", "create-orphan", "create/a", "create/ab"];
/// Some are the start of another's last segment, which must not count.
const PREFIXES: [&str; 5] = [
    "auth/token/create",
    "auth/token/create-orphan/",
    "auth/token/create/a",
    "jwt/creds",
    "jwt/cr",
];

struct Run {
    subject: Subject,
    model: Model,
    rng: Rng,
    /// What has come to pass, so that a sequence that tests nothing is noticed.
    seen: BTreeSet<&'static str>,
}

#[tokio::test]
async fn random_operations_agree_with_the_model() {
    let seed = std::env::var("BAILIFF_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let subject = Subject::start().await;
    let model = Model::new(subject.now());
    let mut run = Run { subject, model, rng: Rng::with_seed(seed), seen: BTreeSet::new() };
    for step in 0..STEPS {
        print!("\nseed {seed}, step {step}: ");
        run.step().await;
    }
    run.check_gate(0..run.model.leases.len()).await;
    let all = ["batch", "capped", "cascade", "dead caller", "expiry", "secret", "spared"];
    assert_eq!(run.seen, all.into());
    run.subject.finish().await;
}

impl Run {
    async fn step(&mut self) {
        let (before, known) = (self.model.live(), self.model.leases.len());
        let choice = if known == 0 { 0 } else { self.rng.u8(..100) };
        match choice {
            0..42 => self.create().await,
            42..54 => self.take_secret().await,
            54..76 => self.renew().await,
            76..82 => self.revoke().await,
            82..86 => self.revoke_orphan().await,
            86..88 => self.revoke_prefix().await,
            _ => self.wait(),
        }
        let ended: Vec<_> = before.difference(&self.model.live()).copied().collect();
        if choice >= 88 {
            // Nobody acknowledges an expiry, so the gate may hear of a parent's a moment later.
            self.check_store().await;
            for &at in &ended {
                let token = &self.model.leases[at].token;
                wait_until("an expiry", async || !self.subject.admits(token).await).await;
                self.seen.insert("expiry");
            }
            // Those that were renewed must outlive the expiry that the gate first heard of.
            self.check_gate(self.model.live().into_iter()).await;
        }
        let (count, any) = (self.model.leases.len(), self.pick(|_| true));
        self.check_gate(ended.into_iter().chain(known..count).chain(any)).await;
        self.check_store().await;
    }

    /// Mostly one that is alive.
    fn pick(&mut self, fits: impl Fn(&Lease) -> bool) -> Option<usize> {
        let (leases, alive) = (&self.model.leases, self.rng.u8(..8) > 0);
        let fitting =
            (0..leases.len()).filter(|&at| leases[at].alive == alive && fits(&leases[at]));
        self.rng.choice(fitting.collect::<Vec<_>>())
    }

    /// Seconds up to `most`; or, but for one time in `odds`, 0 for "not set".
    fn maybe(&mut self, odds: u8, most: i64) -> i64 {
        if self.rng.u8(..odds) == 0 { self.rng.i64(1..=most) } else { 0 }
    }

    async fn create(&mut self) {
        let creator =
            self.pick(|lease| lease.kind != Kind::Secret).filter(|_| self.rng.u8(..6) > 0);
        let route = CREATORS[self.rng.usize(..CREATORS.len())];
        let kind = if self.rng.u8(..6) == 0 { Kind::Batch } else { Kind::Service };
        let mut terms = Terms { ttl: self.maybe(2, 500), ..Terms::default() };
        if kind == Kind::Service {
            terms.explicit_max = self.maybe(4, 200);
            // With a role, a renewal reads the role's period.
            terms.period = if route.contains('/') { 0 } else { self.maybe(3, 400) };
        }
        print!("{creator:?} calls {route} for {kind:?} {terms:?}");
        let body = json!({
            "policies": ["minter"],
            "type": if kind == Kind::Batch { "batch" } else { "service" },
            "ttl": terms.ttl, "explicit_max_ttl": terms.explicit_max, "period": terms.period,
        });
        let (path, caller) =
            (format!("auth/token/{route}"), creator.map(|at| &self.model.leases[at]));
        let reply = self.subject.post(caller.map(|lease| &*lease.token), &path, body).await;
        match caller {
            Some(caller) if !caller.alive => {
                self.seen.insert("dead caller");
                return expect(&reply, 403);
            }
            Some(caller) if caller.kind == Kind::Batch => return expect(&reply, 400),
            _ => expect(&reply, 200),
        }
        let (auth, parent) = (&reply.json()["auth"], creator.filter(|_| route != "create-orphan"));
        let lease = Lease::new(kind, path, text(&auth["client_token"]), text(&auth["accessor"]));
        assert_eq!(auth["lease_duration"], self.model.add(lease, parent, terms).unwrap());
        self.seen.extend((kind == Kind::Batch).then_some("batch"));
    }

    async fn take_secret(&mut self) {
        let Some(at) = self.pick(|lease| lease.kind != Kind::Secret) else { return };
        print!("{at} takes a secret");
        let holder = self.model.leases[at].clone();
        let reply = self.subject.post(Some(&holder.token), "jwt/creds/job", json!({})).await;
        if !holder.alive {
            return expect(&reply, 403);
        }
        let (body, by_batch) = (reply.json(), holder.kind == Kind::Batch);
        let (token, id) = (text(&body["data"]["token"]), text(&body["lease_id"]));
        let lease = Lease::new(Kind::Secret, "jwt/creds/job".into(), token, id);
        let terms = Terms { ends_by: by_batch.then_some(holder.expires), ..Terms::SECRET };
        let granted = self.model.add(lease, if by_batch { holder.parent } else { Some(at) }, terms);
        expect(&reply, if granted.is_some() { 200 } else { 400 });
        assert_eq!(body["lease_duration"], json!(granted));
        self.seen.insert("secret");
    }

    async fn renew(&mut self) {
        let Some(at) = self.pick(|_| true) else { return };
        let (increment, lease) = (self.maybe(2, 400), self.model.leases[at].clone());
        print!("renew {at} by {increment}");
        let (path, mut body) = self.naming(&lease, "renew");
        body["increment"] = increment.into();
        let reply = self.subject.post(None, &path, body).await;
        let Some(ttl) = self.model.renew(at, increment) else { return expect(&reply, 400) };
        expect(&reply, 200);
        let body = reply.json();
        let grant = if lease.kind == Kind::Secret { &body } else { &body["auth"] };
        assert_eq!(grant["lease_duration"], ttl);
        self.seen.extend((ttl < increment).then_some("capped"));
    }

    async fn revoke(&mut self) {
        let Some(at) = self.pick(|_| true) else { return };
        print!("revoke {at}");
        let lease = self.model.leases[at].clone();
        let (path, body) = self.naming(&lease, "revoke");
        let reply = self.subject.post(None, &path, body).await;
        if lease.alive && lease.kind == Kind::Batch {
            return expect(&reply, 400);
        }
        expect(&reply, if !lease.alive && path.ends_with("-accessor") { 200 } else { 204 });
        let before = self.model.live().len();
        self.model.end(|other, _| other == at);
        self.seen.extend((before - self.model.live().len() > 1).then_some("cascade"));
    }

    async fn revoke_orphan(&mut self) {
        let Some(at) = self.pick(|lease| lease.kind == Kind::Service) else { return };
        print!("revoke {at} and spare its children");
        let lease = &self.model.leases[at];
        let body = json!({"token": lease.token});
        let reply = self.subject.post(None, "auth/token/revoke-orphan", body).await;
        expect(&reply, if lease.alive { 204 } else { 400 });
        for child in &mut self.model.leases {
            if child.alive && child.kind == Kind::Service && child.parent == Some(at) {
                child.parent = None;
                self.seen.insert("spared");
            }
        }
        self.model.end(|other, _| other == at);
    }

    async fn revoke_prefix(&mut self) {
        let prefix = PREFIXES[self.rng.usize(..PREFIXES.len())];
        print!("revoke {prefix}");
        let path = format!("sys/leases/revoke-prefix/{prefix}");
        expect(&self.subject.post(None, &path, json!({})).await, 204);
        let folder = format!("{}/", prefix.trim_end_matches('/'));
        let under = |lease: &Lease| format!("{}/", lease.path).starts_with(&folder);
        self.model.end(|_, lease| lease.kind != Kind::Batch && under(lease));
    }

    /// Often to the very moment of the next expiry, or the one before it.
    fn wait(&mut self) {
        let live = self.model.leases.iter().filter(|lease| lease.alive);
        let now = match (live.map(|lease| lease.expires).min(), self.rng.u8(..3)) {
            (Some(next), 0) => next,
            (Some(next), 1) => next - 1,
            _ => self.model.now + self.rng.i64(0..30 * SECOND),
        };
        print!("wait {} µs", now - self.model.now);
        self.subject.set_clock(now);
        self.model.now = now;
        self.model.end(|_, lease| lease.expires <= now);
    }

    /// One of the routes that do this to the lease, and the body that names it there.
    fn naming(&mut self, lease: &Lease, verb: &str) -> (String, Value) {
        match lease.kind {
            Kind::Secret => (format!("sys/leases/{verb}"), json!({"lease_id": lease.name})),
            Kind::Service if self.rng.bool() => {
                (format!("auth/token/{verb}-accessor"), json!({"accessor": lease.name}))
            }
            _ => (format!("auth/token/{verb}"), json!({"token": lease.token})),
        }
    }

    async fn check_gate(&self, leases: impl Iterator<Item = usize>) {
        for at in leases {
            let lease = &self.model.leases[at];
            assert_eq!(self.subject.admits(&lease.token).await, lease.alive, "{at}: {lease:?}");
        }
    }

    async fn check_store(&self) {
        let named = |kind| {
            let live =
                self.model.leases.iter().filter(move |lease| lease.alive && lease.kind == kind);
            live.map(|lease| lease.name.trim_start_matches("jwt/creds/job/").to_owned())
        };
        let accessors = named(Kind::Service).chain([self.subject.root_accessor.clone()]);
        assert_eq!(self.subject.list("auth/token/accessors").await, accessors.collect());
        let secrets = self.subject.list("sys/leases/lookup/jwt/creds/job").await;
        assert_eq!(secrets, named(Kind::Secret).collect());
    }
}

#[track_caller]
fn expect(reply: &Reply, status: u16) {
    assert_eq!(reply.status, status, "{}", reply.text());
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().into()
}
