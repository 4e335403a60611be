//! From the text of config, warrant, revocation and key files to valid types, with errors that
//! name the line and the cause. Nothing here touches the disk.

pub mod authority;
mod environment;
mod fields;
mod follow;
mod issuers;
pub mod keys;
mod listeners;
pub mod log;
mod matcher;
mod problem;
mod remote;
pub mod revocations;
mod routes;
pub mod scalars;
mod settings;
mod startup;
pub mod text;
pub mod warrants;
mod yaml;

pub use follow::Follow;
pub use issuers::{IssuerConfig, KeyFile, KeySource, MAX_LEEWAY};
pub use listeners::{
    CheckListener, Listener, Protocol, ProxyConfig, TlsFiles, UpstreamAddress, UpstreamConfig,
};
pub use problem::{FileProblem, Problem};
pub use remote::{RemoteKeys, is_loopback};
pub use settings::{Config, Rules};
pub use startup::{Limits, Shutdown, Startup, Timeouts};
