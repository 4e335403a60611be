//! Flow control: how many bytes of bodies may wait in the process, for clients and the upstream.
//!
//! Bytes wait wherever they were read, so each reader has a limit:
//!
//! | reader | its limit | at least |
//! |---|---|---|
//! | an HTTP/1 connection | the size of one read, in `http1_io.rs` | 8 KiB |
//! | a client's HTTP/2 connection | its window, in `upload_window.rs` | 64 KiB |
//! | a stream to an HTTP/2 upstream | its window, which the pool picks | 16 KiB |
//! | a body that is kept whole | its size, in `kept.rs` | 16 KiB |
//!
//! Anything above the least size is first reserved from the [`Budget`]. So the budget can slow a
//! transfer down, but it can't stop one.
//!
//! Writers hold nothing of their own. They queue the reader's chunks, and `backlog.rs` keeps the
//! reader from going on until those chunks are written.

mod backlog;
mod budget;
mod http1_io;
mod http2_receive;
mod http2_send;
mod incoming;
mod kept;
mod socket;
mod upload_window;

pub(crate) use budget::{Budget, Reservation, Share};
pub(crate) use http1_io::{Http1Io, ReadLimit};
pub(crate) use http2_send::{prepare_http2_head, send_http2_body};
pub use incoming::IncomingBody;
pub(crate) use kept::{KeptBytes, ReadError};
pub(crate) use socket::configure_socket;
pub(super) use upload_window::{UploadWindow, WindowTuner};

/// How many encrypted bytes rustls may hold for a peer that is not reading.
pub(crate) const TLS_SEND_BUFFER: usize = 32 * 1024;
