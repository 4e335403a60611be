//! Tests of the authority, and of the gates that follow it.

mod automation;
mod derivation;
mod events;
mod feed;
mod freshness;
mod invariants;
mod keys;
mod large_endings;
mod lifetime;
mod logins;
mod model;
mod orphans;
mod privileges;
mod restart;
mod revocations;
mod scans;
mod sessions;
mod signals;
mod snapshots;
mod upgrade;
mod users;
mod warrants;
