//! Takes connections and gives each to the worker that has the fewest.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use http::{Request, Response};
use prometheus::IntCounter;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio_rustls::TlsAcceptor;

use super::body::{OutgoingBody, RequestBody};
use super::sweeper::Sweeper;
use super::{Peer, Reply, connection};
use crate::config::Timeouts;

/// What a listener does with a request.
pub type Handler = Arc<
    dyn Fn(Request<RequestBody>, Peer) -> Reply<Response<OutgoingBody>, std::convert::Infallible>
        + Send
        + Sync,
>;

/// A thread's share of the connections.
pub struct Worker {
    pub runtime: Handle,
    pub sweeper: Arc<Sweeper>,
    pub timeouts: Timeouts,
    pub connections: AtomicUsize,
    pub draining: AtomicBool,
    /// The drain's time is up, and whatever is still open must end.
    pub drained: AtomicBool,
}

pub struct Acceptor {
    pub listener: TcpListener,
    pub tls: Option<TlsAcceptor>,
    pub workers: Vec<(Arc<Worker>, Handler)>,
    /// Over all of these workers, whichever listener the connections came from.
    pub cap: usize,
    pub refused: IntCounter,
}

impl Worker {
    pub fn start(runtime: Handle, timeouts: Timeouts) -> Arc<Self> {
        let sweeper = Arc::<Sweeper>::default();
        runtime.spawn(sweeper.clone().sweep_forever());
        Arc::new(Self {
            runtime,
            sweeper,
            timeouts,
            connections: 0.into(),
            draining: false.into(),
            drained: false.into(),
        })
    }

    pub fn load(&self) -> usize {
        self.connections.load(Relaxed)
    }
}

impl Acceptor {
    pub async fn run(self) {
        loop {
            match self.listener.accept().await {
                Ok((stream, peer)) => {
                    let total: usize = self.workers.iter().map(|(worker, _)| worker.load()).sum();
                    let idlest = self.workers.iter().min_by_key(|(worker, _)| worker.load());
                    match (idlest, stream.into_std()) {
                        (Some((worker, handler)), Ok(stream)) if total < self.cap => {
                            let peer =
                                Peer { address: peer.ip().to_canonical(), tls: self.tls.is_some() };
                            connection::spawn(
                                worker,
                                stream,
                                peer,
                                self.tls.clone(),
                                handler.clone(),
                            );
                        }
                        // Closed at once, so that the client can try another instance.
                        _ => self.refused.inc(),
                    }
                }
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset
                    ) => {}
                Err(error) => {
                    // Most likely out of file descriptors; trying again at once would only spin.
                    tracing::error!(%error, "a connection could not be accepted");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}
