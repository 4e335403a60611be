//! Wraps a client's socket, and notes in the connection's activity what HTTP does not report.
//!
//! The wrapper sits between TLS and HTTP. It never changes the bytes, and reads ahead only to tell
//! the version of HTTP, or that a parked connection has a new request.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::Version;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connection::Connection;
use super::flow::Reservation;
use super::http2_frames::FrameFollower;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// This holds a usual head, so that reading ahead costs no further call of the system.
const READ_AHEAD: usize = 4 * 1024;
const DISCARD_BUFFER: usize = 16 * 1024;
/// An HTTP/1 head of this size is read even when the budget is used up.
const UNRESERVED_HEAD: usize = 16 * 1024;

pub(super) struct ObservedIo<I> {
    io: I,
    connection: Arc<Connection>,
    protocol: Protocol,
    /// Bytes that were taken from the socket, and that HTTP has yet to read.
    read_ahead: Vec<u8>,
    /// How much of the current HTTP/1 head has been read.
    head_bytes: usize,
    /// hyper keeps the room for the largest head until the connection ends or is parked.
    head_room: Reservation,
}

enum Protocol {
    /// All bytes so far match the HTTP/2 preface, and this much of the preface is still to come.
    Undecided(&'static [u8]),
    Http1,
    Http2 {
        inbound: FrameFollower,
        outbound: FrameFollower,
    },
}

impl<I> ObservedIo<I> {
    pub fn new(io: I, connection: Arc<Connection>) -> Self {
        Self {
            io,
            protocol: Protocol::Undecided(HTTP2_PREFACE),
            read_ahead: Vec::new(),
            head_bytes: 0,
            head_room: connection.share.reserve_nothing(),
            connection,
        }
    }

    /// Takes back the bytes that hyper has read and not used, which are the start of a head. Without
    /// such bytes, nothing is left of hyper's buffer, so its room in the budget is given back.
    pub fn take_back(&mut self, unused: &[u8]) {
        if unused.is_empty() {
            self.head_room.resize(0);
            self.connection.read_limit.reset();
        } else {
            self.read_ahead.splice(..0, unused.iter().copied());
            self.connection.activity.http1_bytes_read();
        }
    }

    fn note_blocking<T>(&self, write: Poll<T>) -> Poll<T> {
        self.connection.activity.set_write_blocked(write.is_pending());
        write
    }

    /// Call this before a read, when hyper has found the bytes so far not to be a whole head.
    fn reserve_for_head(&mut self) -> io::Result<()> {
        if !self.connection.activity.is_in_head() {
            self.head_bytes = 0;
        }
        if self.head_bytes > UNRESERVED_HEAD {
            let room = self.head_room.bytes().max(2 * self.head_bytes.next_power_of_two());
            if !self.head_room.resize(room) {
                return Err(io::Error::other("`limits.buffered_mib` has no room for a large head"));
            }
        }
        Ok(())
    }

    fn observe_read(&mut self, mut bytes: &[u8]) {
        let activity = &self.connection.activity;
        if let Protocol::Undecided(preface) = self.protocol {
            let (start, rest) = bytes.split_at(bytes.len().min(preface.len()));
            self.protocol = match preface.strip_prefix(start) {
                None => Protocol::Http1,
                Some([]) => {
                    activity.http2_begins();
                    Protocol::Http2 {
                        inbound: FrameFollower::default(),
                        outbound: FrameFollower::default(),
                    }
                }
                Some(still_to_come) => Protocol::Undecided(still_to_come),
            };
            bytes = rest;
        }
        match &mut self.protocol {
            Protocol::Http2 { inbound, .. } => {
                if inbound.advance(bytes).head_ended {
                    activity.http2_head_ends();
                }
                activity.http2_bytes_read(inbound.is_in_head());
            }
            Protocol::Undecided(_) | Protocol::Http1 => {
                self.head_bytes += bytes.len();
                activity.http1_bytes_read();
            }
        }
    }

    fn observe_write(&mut self, bytes: &[u8]) {
        let activity = &self.connection.activity;
        match &mut self.protocol {
            Protocol::Http2 { outbound, .. } => {
                if outbound.advance(bytes).had_data {
                    activity.http2_data_written();
                }
            }
            Protocol::Undecided(_) | Protocol::Http1 => {
                self.head_bytes = 0;
                activity.http1_bytes_written();
            }
        }
    }
}

impl<I: AsyncRead + Unpin> ObservedIo<I> {
    /// Reads until the first bytes either are the HTTP/2 preface or differ from it.
    pub fn poll_version(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Version>> {
        loop {
            match self.protocol {
                Protocol::Http2 { .. } => return Poll::Ready(Ok(Version::HTTP_2)),
                Protocol::Undecided(_) if !self.connection.activity.client_has_closed() => {}
                Protocol::Undecided(_) | Protocol::Http1 => {
                    return Poll::Ready(Ok(Version::HTTP_11));
                }
            }
            ready!(self.poll_read_ahead(context))?;
        }
    }

    /// Is ready once there is something to read, or the client has closed.
    pub fn poll_readable(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.read_ahead.is_empty() { self.poll_read_ahead(context) } else { Poll::Ready(Ok(())) }
    }

    fn poll_read_ahead(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut storage = [MaybeUninit::uninit(); READ_AHEAD];
        let mut buffer = ReadBuf::uninit(&mut storage);
        ready!(self.poll_read_socket(context, &mut buffer))?;
        self.read_ahead.extend_from_slice(buffer.filled());
        Poll::Ready(Ok(()))
    }

    fn poll_read_socket(
        &mut self,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.reserve_for_head()?;
        let already_filled = buffer.filled().len();
        ready!(Pin::new(&mut self.io).poll_read(context, buffer))?;
        let bytes = &buffer.filled()[already_filled..];
        if bytes.is_empty() && buffer.remaining() > 0 {
            self.connection.activity.client_closes();
        }
        self.observe_read(bytes);
        Poll::Ready(Ok(()))
    }
}

impl<I: AsyncRead + Unpin> AsyncRead for ObservedIo<I> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.read_ahead.is_empty() {
            return self.poll_read_socket(context, buffer);
        }
        let length = self.read_ahead.len().min(buffer.remaining());
        buffer.put_slice(&self.read_ahead[..length]);
        self.read_ahead = self.read_ahead[length..].to_vec();
        Poll::Ready(Ok(()))
    }
}

impl<I: AsyncRead + AsyncWrite + Unpin> AsyncWrite for ObservedIo<I> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.io).poll_write(context, bytes);
        let written = ready!(self.note_blocking(write))?;
        self.observe_write(&bytes[..written]);
        Poll::Ready(Ok(written))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.io).poll_write_vectored(context, slices);
        let written = ready!(self.note_blocking(write))?;
        let mut left = written;
        for slice in slices {
            let length = slice.len().min(left);
            self.observe_write(&slice[..length]);
            left -= length;
        }
        Poll::Ready(Ok(written))
    }

    /// h2 asks once before it reads the preface, and again for each write. A first "no" makes it
    /// join responses of up to 1 KiB in one write. A later "yes" saves a write for each large frame.
    fn is_write_vectored(&self) -> bool {
        self.read_ahead.is_empty() && self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flush = Pin::new(&mut self.io).poll_flush(context);
        self.note_blocking(flush)
    }

    /// Closing a socket with unread input resets the connection, and a client that is still
    /// uploading would lose the response (RFC 9112, section 9.6). So the rest of an upload is read
    /// and discarded, until the client closes or the head timeout is reached.
    ///
    /// A drain closes an HTTP/2 connection right after its last response. A window update from the
    /// client would then reset the connection in the same way.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { io, connection, .. } = self.get_mut();
        if connection.activity.keeps_socket_open() {
            return Poll::Ready(Ok(()));
        }
        if !connection.activity.is_shut_down() {
            let shutdown = Pin::new(&mut *io).poll_shutdown(context);
            connection.activity.set_write_blocked(shutdown.is_pending());
            ready!(shutdown)?;
            connection.activity.server_shuts_down();
        }
        let mut storage = [MaybeUninit::uninit(); DISCARD_BUFFER];
        let client_may_send = if connection.activity.is_http2() {
            connection.server_is_stopping()
        } else {
            connection.activity.is_uploading() && !connection.is_closing()
        };
        if !client_may_send {
            return Poll::Ready(Ok(()));
        }
        loop {
            let mut discarded = ReadBuf::uninit(&mut storage);
            let read = ready!(Pin::new(&mut *io).poll_read(context, &mut discarded));
            if read.is_err() || discarded.filled().is_empty() {
                return Poll::Ready(Ok(()));
            }
        }
    }
}
