//! A socket that listens, and whose connections belong to no runtime yet.
//!
//! tokio's `TcpListener` registers each connection with its own runtime. Moving the connection to a
//! worker would then cost two more calls of the system.

use std::io;
use std::net::{SocketAddr, TcpStream};

use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::runtime::Handle;

pub(super) const BACKLOG: i32 = 4096;

/// tokio's stream type serves only to wait until the socket is readable. `AsyncFd` is meant for
/// that, but making one needs `unsafe`.
pub(super) struct ListeningSocket(tokio::net::TcpStream);

impl ListeningSocket {
    pub fn bind(address: SocketAddr, runtime: &Handle) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        // A socket belongs to the runtime that is current when the socket is registered.
        let _entered = runtime.enter();
        tokio::net::TcpStream::from_std(socket.into()).map(Self)
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// The connection is in blocking mode.
    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.0.async_io(Interest::READABLE, || self.accept_now()).await
    }

    /// Asks the system, whether or not tokio has heard of a connection.
    pub fn accept_now(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let (stream, peer) = SockRef::from(&self.0).accept()?;
        Ok((stream.into(), peer.as_socket().ok_or(io::ErrorKind::ConnectionAborted)?))
    }

    /// Drops each SYN, so that the backlog can't fill again between the last accept and the close.
    /// The client repeats its SYN after a second and is refused, so it can try another instance.
    #[cfg(target_os = "linux")]
    pub fn ignore_new_connections(&self) -> io::Result<()> {
        use socket2::SockFilter;

        // These are instructions of classic BPF. The filter of a TCP socket starts at the TCP header.
        const LOAD_BYTE: u16 = 0x30;
        const JUMP_IF_SET: u16 = 0x45;
        const KEEP_BYTES: u16 = 0x06;
        const FLAGS_OFFSET: u32 = 13;
        const SYN: u32 = 0x02;
        SockRef::from(&self.0).attach_filter(&[
            SockFilter::new(LOAD_BYTE, 0, 0, FLAGS_OFFSET),
            SockFilter::new(JUMP_IF_SET, 0, 1, SYN),
            SockFilter::new(KEEP_BYTES, 0, 0, 0),
            SockFilter::new(KEEP_BYTES, 0, 0, u32::MAX),
        ])
    }

    #[cfg(not(target_os = "linux"))]
    pub fn ignore_new_connections(&self) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
