//! The HTTP server that the gate and the authority share.
//!
//! A [`Server`] has one thread for each [`Worker`], and each thread has a runtime of its own. A
//! connection stays on the worker that it was given to, so workers rarely write to the same memory.
//! A connection passes through these files:
//!
//! 1. `accept.rs` takes it from a listener, and picks a worker.
//! 2. `serve.rs` runs TLS on it. `http1.rs` or `http2.rs` gives each request to the [`Handler`].
//! 3. `connection.rs` enforces its timeouts, from what `observed_io.rs` notes in `activity.rs`.
//! 4. `ending.rs` logs what ended it.
//!
//! `flow/` limits the memory of bodies, and `streams.rs` the number of HTTP/2 streams.

mod accept;
mod activity;
mod body;
mod connection;
mod ending;
mod error;
mod flow;
mod handler;
mod http1;
mod http2;
mod http2_frames;
mod lifecycle;
mod listening_socket;
mod observed_io;
mod ops;
mod reply;
mod request;
mod request_id;
mod serve;
mod streams;
mod sweeper;
mod task;
mod worker;

pub use body::OutgoingBody;
pub(crate) use connection::ConnectionGuard;
pub(crate) use error::{BoxError, describe_http_error, find_cause, http2_error};
#[cfg(test)]
pub(crate) use flow::Budget;
pub use flow::IncomingBody;
pub(crate) use flow::{
    Http1Io, KeptBytes, ReadError, ReadLimit, Reservation, Share, TLS_SEND_BUFFER,
    configure_socket, prepare_http2_head, send_http2_body,
};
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
