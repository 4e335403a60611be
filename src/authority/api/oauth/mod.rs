//! The routes of login sessions: OAuth's endpoints, browser sessions, and signals from providers.

pub mod discovery;
mod error_code;
mod exchange;
pub mod introspection;
pub mod revocation;
pub mod sessions;
pub mod signals;
pub mod token;
