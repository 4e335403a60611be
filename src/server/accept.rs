//! Accepts a listener's connections, and gives each one to the worker that has the fewest.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use super::connection::Connection;
use super::ending::{self, Cause};
use super::handler::Handler;
use super::listening_socket::{BACKLOG, ListeningSocket};
use super::serve;
use super::worker::Worker;

const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
/// How long a closing listener waits for the TCP handshakes that are under way.
const HANDSHAKE_GRACE: Duration = Duration::from_millis(20);

pub(super) struct Acceptor {
    /// The listener's name in the log.
    pub name: &'static str,
    pub socket: ListeningSocket,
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
                Ok((stream, peer)) => self.dispatch(stream, peer),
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
        match self.socket.ignore_new_connections() {
            Ok(()) => tokio::time::sleep(HANDSHAKE_GRACE).await,
            Err(error) => tracing::debug!(%error, "the listener can't hold off new connections"),
        }
        // tokio may not have heard of the newest connections yet, so this asks the system itself.
        for _ in 0..=BACKLOG {
            match self.socket.accept_now() {
                Ok((stream, peer)) => self.dispatch(stream, peer),
                Err(error) if client_gave_up(&error) => {}
                Err(_) => return,
            }
        }
    }

    fn dispatch(&self, stream: TcpStream, peer: SocketAddr) {
        let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        let Some((worker, handler)) = self.pick_worker() else {
            // The connection is closed at once, so that the client can try another instance.
            return self.refuse(peer, Cause::ConnectionLimit, None);
        };
        match stream.set_nonblocking(true) {
            Ok(()) => {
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

fn client_gave_up(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset)
}
