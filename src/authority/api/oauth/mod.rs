//! The routes of login sessions: OAuth's endpoints, browser sessions, and signals from providers.

pub mod exchange;
pub mod sessions;
pub mod signals;
pub mod token;
