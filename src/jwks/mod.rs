//! Fetches an issuer's keys from its URL, and keeps them current.

mod fetch;
mod refresher;
mod resolver;

pub use refresher::Fetcher;
