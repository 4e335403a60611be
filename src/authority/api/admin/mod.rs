//! Bailiff's own routes, which operators, the console and gates call.

pub mod areas;
pub mod events;
pub mod explain;
pub mod feed;
pub mod keys;
pub mod search;
pub mod traffic;
pub mod warrants;
