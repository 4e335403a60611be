//! Turns the text of config, warrant, revocation and key files into valid types. Every error names
//! its cause and, if it has one, its line. Nothing here touches the disk.
//!
//! `text` decodes a file's bytes, `yaml` parses the text into a tree, and `fields` reads the tree
//! key by key. The other modules each read one section or one kind of file. To add a key to a
//! section, add it to that section's `known_keys!`. To add a key to a warrant's `match`, start in
//! `matcher`.

pub mod authority;
mod environment;
mod fields;
mod follow;
mod hours;
mod issuers;
pub mod keys;
mod keywords;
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
mod top_level;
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
pub use startup::{Limits, MinBodyRate, Shutdown, Startup, Timeouts};
