//! The model: a list of leases, each of which is alive or not. Times are in microseconds, and TTLs
//! in seconds.

use std::collections::BTreeSet;

pub const SECOND: i64 = 1_000_000;
pub const DEFAULT_TTL: i64 = 120;
pub const MAX_TTL: i64 = 300;

pub struct Model {
    pub now: i64,
    /// A parent comes before its children.
    pub leases: Vec<Lease>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Service,
    Batch,
    Secret,
}

#[derive(Clone, Debug)]
pub struct Lease {
    pub kind: Kind,
    pub path: String,
    /// The token that a client sends to the gate.
    pub token: String,
    /// A token's accessor, or a secret's lease id.
    pub name: String,
    /// `None` for an orphan, and for a child of the root token, which never ends.
    pub parent: Option<usize>,
    pub alive: bool,
    pub expires: i64,
    issued: i64,
    settings: TtlSettings,
}

/// In each field, 0 means "not set".
#[derive(Clone, Copy, Debug, Default)]
pub struct TtlSettings {
    pub ttl: i64,
    pub explicit_max: i64,
    pub period: i64,
    pub ends_by: Option<i64>,
}

impl TtlSettings {
    pub const SECRET: Self = Self { ttl: 60, explicit_max: 200, period: 0, ends_by: None };
}

impl Model {
    pub fn new(now: i64) -> Self {
        Self { now, leases: Vec::new() }
    }

    pub fn live(&self) -> BTreeSet<usize> {
        (0..self.leases.len()).filter(|&index| self.leases[index].alive).collect()
    }

    /// Returns the lease's TTL, or `None` if its limits leave it no time.
    pub fn add(
        &mut self,
        lease: Lease,
        parent: Option<usize>,
        settings: TtlSettings,
    ) -> Option<i64> {
        let mut lease = Lease { parent, settings, issued: self.now, ..lease };
        let ttl = lease.extend(self.now, 0)?;
        self.leases.push(lease);
        Some(ttl)
    }

    pub fn renew(&mut self, index: usize, increment: i64) -> Option<i64> {
        let lease = &mut self.leases[index];
        if !lease.alive || lease.kind == Kind::Batch {
            return None;
        }
        lease.extend(self.now, increment)
    }

    /// Ends the chosen leases and their descendants.
    pub fn end(&mut self, chosen: impl Fn(usize, &Lease) -> bool) {
        for index in 0..self.leases.len() {
            let lease = &self.leases[index];
            if chosen(index, lease) || lease.parent.is_some_and(|parent| !self.leases[parent].alive)
            {
                self.leases[index].alive = false;
            }
        }
    }
}

impl Lease {
    pub fn new(kind: Kind, path: String, token: String, name: String) -> Self {
        let settings = TtlSettings::default();
        Self { kind, path, token, name, parent: None, alive: true, expires: 0, issued: 0, settings }
    }

    fn extend(&mut self, now: i64, increment: i64) -> Option<i64> {
        let TtlSettings { ttl, explicit_max, period, ends_by } = self.settings;
        let age = now / SECOND - self.issued / SECOND;
        let wanted = [period, increment, ttl, DEFAULT_TTL].into_iter().find(|&ttl| ttl > 0);
        let limits = [
            wanted,
            Some(if period > 0 { MAX_TTL } else { MAX_TTL - age }),
            (explicit_max > 0).then_some(explicit_max - age),
            ends_by.map(|end| (end - now) / SECOND),
            // The JWT was signed for the whole seconds that its holder had left at the time.
            ends_by.map(|end| (end - self.issued) / SECOND - age),
        ];
        let granted = limits.into_iter().flatten().min().filter(|&ttl| ttl > 0)?;
        self.expires = now + granted * SECOND;
        if self.kind == Kind::Service {
            self.settings.ttl = granted;
        }
        Some(granted)
    }
}
