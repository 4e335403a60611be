//! Accepts a listener's connections, and gives each one to the worker that has the fewest.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::connection::Connection;
use super::ending::{self, Cause};
use super::handler::Handler;
use super::serve;
use super::worker::Worker;

const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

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
    pub async fn run(self) {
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

    fn dispatch(&self, stream: TcpStream, peer: SocketAddr) {
        let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        let Some((worker, handler)) = self.pick_worker() else {
            // The connection is closed at once, so that the client can try another instance.
            return self.refuse(peer, Cause::ConnectionLimit, None);
        };
        // The socket leaves this runtime here, and `serve` registers it with the worker's runtime.
        match stream.into_std() {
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

fn client_gave_up(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset)
}
