//! The HTTP server that the gate and the authority share: listeners, connections and timeouts.
//!
//! Each worker thread has its own runtime, upstream pool and counters. A connection stays on the
//! worker that it was given to.

pub mod accept;
mod activity;
pub mod body;
pub mod connection;
mod http2_frames;
pub mod ops;
mod reply;
mod request;
mod request_id;
pub mod sweeper;
pub mod task;

pub use accept::Handler;
pub use body::{OutgoingBody, RequestBody};
pub use connection::Draining;
pub use reply::Reply;
pub use request::{Peer, UnannouncedBody, move_authority_to_host};
pub use request_id::RequestId;

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
