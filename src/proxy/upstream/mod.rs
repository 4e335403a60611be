//! Connections to the upstream, and sending a request over one.

mod connect;
mod pool;
mod replay;
mod send;
mod spare;
mod version;

pub use connect::Connector;
pub use pool::{Pool, PooledConnection};
pub use replay::Replay;
