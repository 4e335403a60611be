//! A gate with no authority: forwarding, tokens, routes, warrants and files.

mod checks;
mod files;
mod headers;
mod http2;
pub mod invariants;
mod keys;
mod lifecycle;
mod limits;
mod operations;
mod proxy;
mod reload;
mod remote_keys;
mod revocations;
mod rfc7515;
mod routes;
mod streams;
mod tls;
mod tokens;
mod warrants;
