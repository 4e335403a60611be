//! Accepts a listener's connections, and gives each one to the worker that has the fewest.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use socket2::{SockRef, Socket};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use super::connection::Connection;
use super::ending::{self, Cause};
use super::handler::Handler;
use super::serve;
use super::worker::Worker;

const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
pub(super) const LISTEN_BACKLOG: u32 = 4096;
/// How long a closing listener waits for the TCP handshakes that are under way.
const HANDSHAKE_GRACE: Duration = Duration::from_millis(20);

pub(super) struct Acceptor {
    /// The listener's name in the log.
    pub name: &'static str,
    pub socket: TcpListener,
    pub tls: Option<TlsAcceptor>,
    pub workers: Vec<(Arc<Worker>, Handler)>,
    /// The limit counts all connections of these workers, including those of other listeners.
    pub connection_limit: usize,
    pub refused: IntCounter,
}

impl Acceptor {
    /// Accepts connections until `closing` is notified, and then closes the listener.
    pub async fn run_until(self, mut closing: watch::Receiver<()>) {
        tokio::select! {
            () = self.run() => {}
            Ok(()) = closing.changed() => {}
        }
        self.accept_the_rest().await;
    }

    pub async fn run(&self) {
        loop {
            match self.socket.accept().await {
                // The socket leaves this runtime here. `serve` registers it with the worker's.
                Ok((stream, peer)) => self.dispatch(stream.into_std(), peer),
                Err(error) if client_gave_up(&error) => {}
                Err(error) => {
                    // The process is most likely out of file descriptors, so trying again at once
                    // would only spin.
                    tracing::error!(%error, "a connection could not be accepted");
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    /// Closing a listener resets the connections in its backlog. Their clients have sent requests
    /// already, and a proxy does not send a POST twice. So the backlog is emptied first.
    async fn accept_the_rest(&self) {
        let socket = SockRef::from(&self.socket);
        match ignore_new_connections(&socket) {
            Ok(()) => tokio::time::sleep(HANDSHAKE_GRACE).await,
            Err(error) => tracing::debug!(%error, "the listener can't hold off new connections"),
        }
        // tokio may not have heard of the newest connections yet, so this asks the system itself.
        for _ in 0..=LISTEN_BACKLOG {
            match socket.accept() {
                Ok((stream, peer)) => {
                    let Some(peer) = peer.as_socket() else { continue };
                    self.dispatch(stream.set_nonblocking(true).map(|()| stream.into()), peer);
                }
                Err(error) if client_gave_up(&error) => {}
                Err(_) => return,
            }
        }
    }

    fn dispatch(&self, stream: io::Result<TcpStream>, peer: SocketAddr) {
        let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        let Some((worker, handler)) = self.pick_worker() else {
            // The connection is closed at once, so that the client can try another instance.
            return self.refuse(peer, Cause::ConnectionLimit, None);
        };
        match stream {
            Ok(stream) => {
                let connection = Connection::open(worker, self.name, peer);
                serve::spawn(worker, connection, stream, self.tls.clone(), handler.clone());
            }
            Err(error) => self.refuse(peer, Cause::IoError, Some(&error)),
        }
    }

    /// Returns `None` at the connection limit.
    fn pick_worker(&self) -> Option<&(Arc<Worker>, Handler)> {
        let open: usize = self.workers.iter().map(|(worker, _)| worker.open_connections()).sum();
        if open >= self.connection_limit {
            return None;
        }
        self.workers.iter().min_by_key(|(worker, _)| worker.open_connections())
    }

    fn refuse(
        &self,
        peer: SocketAddr,
        cause: Cause,
        error: Option<&(dyn std::error::Error + 'static)>,
    ) {
        self.refused.inc();
        ending::log(self.name, peer, cause, error);
    }
}

/// Drops each SYN, so that the backlog can't fill again between the last accept and the close. The
/// client repeats its SYN after a second and is refused, so it can safely try another instance.
#[cfg(target_os = "linux")]
fn ignore_new_connections(listener: &Socket) -> io::Result<()> {
    use socket2::SockFilter;

    // These are instructions of classic BPF. The filter of a TCP socket starts at the TCP header.
    const LOAD_BYTE: u16 = 0x30;
    const JUMP_IF_SET: u16 = 0x45;
    const KEEP_BYTES: u16 = 0x06;
    const FLAGS_OFFSET: u32 = 13;
    const SYN: u32 = 0x02;
    listener.attach_filter(&[
        SockFilter::new(LOAD_BYTE, 0, 0, FLAGS_OFFSET),
        SockFilter::new(JUMP_IF_SET, 0, 1, SYN),
        SockFilter::new(KEEP_BYTES, 0, 0, 0),
        SockFilter::new(KEEP_BYTES, 0, 0, u32::MAX),
    ])
}

#[cfg(not(target_os = "linux"))]
fn ignore_new_connections(_: &Socket) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

fn client_gave_up(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset)
}
