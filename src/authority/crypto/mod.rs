//! The authority's keys: those that protect the store, and those that sign JWTs.

pub mod key_settings;
pub mod keyring;
pub mod signing_keys;
