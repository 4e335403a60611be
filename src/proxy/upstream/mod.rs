//! Connections to the upstream, and sending a request over one of them.

mod attempt;
mod body;
mod connect;
mod connection_log;
mod dial;
mod pool;
mod replay;
mod saved_head;
mod send;
mod version;
mod window;

pub(super) use body::{UploadRelay, UploadStep, UpstreamBody};
pub(crate) use connect::Connector;
pub(super) use connect::Versions;
pub(super) use connection_log::EndCause;
pub(super) use pool::{Pool, PooledConnection};
