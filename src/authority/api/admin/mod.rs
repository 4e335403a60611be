//! Bailiff's own routes, which operators, the console and gates call.

pub mod areas;
pub mod assets;
pub mod events;
pub mod explain;
pub mod feed;
pub mod gates;
pub mod keys;
pub mod leases;
pub mod revocations;
pub mod sessions;
pub mod traffic;
pub mod users;
pub mod warrants;
