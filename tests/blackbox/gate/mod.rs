//! Tests of the gate: forwarding, tokens, routes, warrants, files and logs.

mod areas;
mod audit;
mod check_listeners;
mod files;
mod headers;
mod http2;
mod invariants;
mod keys;
mod limits;
mod logging;
// These tests read the gate's memory from `/proc`.
#[cfg(target_os = "linux")]
mod memory;
mod metrics;
mod parking;
mod proxy;
mod reload;
mod remote_keys;
mod revocations;
mod rfc7515;
mod routes;
mod shutdown;
mod store;
mod streams;
mod timeouts;
mod tls;
mod tokens;
mod warrants;
