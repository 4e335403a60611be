//! The HTTP server that the gate and the authority share.
//!
//! A [`Server`] has one thread for each [`Worker`], and each thread has a runtime of its own. A
//! connection stays on the worker that it was given to, so workers rarely write to the same memory.
//! A connection passes through these files:
//!
//! 1. `accept.rs` takes it from a listener, and picks a worker.
//! 2. `serve.rs` runs TLS and hyper on it, and gives each request to the listener's [`Handler`].
//! 3. `connection.rs` enforces its timeouts, from what `observed_io.rs` notes in `activity.rs`.
//! 4. `ending.rs` logs what ended it.

mod accept;
mod activity;
mod body;
mod connection;
mod ending;
mod error;
mod handler;
mod http2_frames;
mod lifecycle;
mod observed_io;
mod ops;
mod reply;
mod request;
mod request_id;
mod serve;
mod sweeper;
mod task;
mod worker;

pub use body::OutgoingBody;
pub(crate) use connection::ConnectionGuard;
pub(crate) use error::{BoxError, describe_http_error, find_cause};
pub use handler::Handler;
pub use http2_frames::FrameFollower;
pub use lifecycle::ListenError;
pub(crate) use lifecycle::Server;
pub(crate) use ops::Ops;
pub use reply::Reply;
pub use request::{Peer, RequestBody, UnannouncedBody, move_authority_to_host};
pub use request_id::RequestId;
pub(crate) use sweeper::{IdleTimer, Registration, Sweep};
pub(crate) use task::Task;
pub use worker::Draining;
pub(crate) use worker::Worker;
