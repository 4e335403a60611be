//! Starts the workers, binds the listeners, and drains them at shutdown.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::accept::Acceptor;
use super::handler::Handler;
use super::ops::Ops;
use super::worker::Worker;
use crate::config::{Listener, Shutdown, Startup, Timeouts};
use crate::reload::Certificates;
use crate::state::State;

/// The ops listener has a limit of its own, so that probes get through when the proxy is full.
const OPS_CONNECTION_LIMIT: usize = 256;
const LISTEN_BACKLOG: u32 = 4096;
/// How long the requests that outlast a drain get to end. This covers one sweep, and the time for
/// close frames and trailers to go out.
const CUT_GRACE_PERIOD: Duration = Duration::from_millis(500);
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The workers and the listeners of one process. Dropping a `Server` stops none of them.
pub struct Server {
    workers: Vec<Arc<Worker>>,
    /// The accept loops that a drain stops. The ops listener goes on answering during a drain.
    acceptors: Vec<JoinHandle<()>>,
    ops: Arc<Ops>,
    refused: IntCounter,
    connection_limit: usize,
    timeouts: Timeouts,
    shutdown: Shutdown,
}

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error("cannot start a worker thread: {0}")]
    Thread(#[from] io::Error),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
}

impl Server {
    /// Starts the worker threads. Nothing listens yet.
    pub fn start(config: &Startup, state: &Arc<State>) -> Result<Self, ListenError> {
        // `available_parallelism` follows the CPU quota and the affinity of a container.
        let count = config
            .workers
            .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        let mut workers = Vec::new();
        for number in 0..count {
            workers.push(Worker::on_new_thread(number, config.timeouts)?);
        }
        Ok(Self {
            ops: Ops::new(state.clone(), workers.clone()),
            workers,
            acceptors: Vec::new(),
            refused: state.telemetry.metrics.connections_refused.clone(),
            connection_limit: config.limits.connections,
            timeouts: config.timeouts,
            shutdown: config.shutdown,
        })
    }

    pub fn ops(&self) -> Arc<Ops> {
        self.ops.clone()
    }

    /// Serves `listener` on every worker, each with the handler that `make_handler` makes for that
    /// worker. Returns the address that the listener got.
    pub fn listen(
        &mut self,
        name: &'static str,
        listener: &Listener,
        certificates: &Certificates,
        make_handler: impl Fn(&Arc<Worker>) -> Handler,
    ) -> Result<SocketAddr, ListenError> {
        let workers = self.workers.iter().map(|worker| (worker.clone(), make_handler(worker)));
        let workers = workers.collect();
        let (address, acceptor) =
            self.spawn_acceptor(name, listener, certificates, workers, self.connection_limit)?;
        self.acceptors.push(acceptor);
        Ok(address)
    }

    /// Serves the probes and the metrics on the caller's runtime, so that busy workers cannot make
    /// a probe fail. Returns the address that the listener got.
    pub fn listen_for_ops(
        &self,
        name: &'static str,
        listener: &Listener,
        certificates: &Certificates,
    ) -> Result<SocketAddr, ListenError> {
        let worker = Worker::on_runtime(Handle::current(), self.timeouts);
        let workers = vec![(worker, self.ops().handler())];
        let (address, _detached) =
            self.spawn_acceptor(name, listener, certificates, workers, OPS_CONNECTION_LIMIT)?;
        Ok(address)
    }

    /// Fails the readiness probe, but goes on serving while load balancers take note.
    pub async fn withdraw(&self) {
        self.ops.begin_shutdown();
        tokio::time::sleep(self.shutdown.delay).await;
    }

    /// Stops accepting, waits for the open requests, and cuts those that outlast the drain. Returns
    /// how many connections were still open when the time for the drain was up.
    pub async fn drain(&self) -> usize {
        self.ops.begin_shutdown();
        for acceptor in &self.acceptors {
            acceptor.abort();
        }
        for worker in &self.workers {
            worker.begin_drain();
        }
        let still_open = self.wait_for_connections(self.shutdown.drain).await;
        for worker in &self.workers {
            worker.expire_drain();
        }
        self.wait_for_connections(CUT_GRACE_PERIOD).await;
        still_open
    }

    async fn wait_for_connections(&self, timeout: Duration) -> usize {
        let deadline = tokio::time::Instant::now() + timeout;
        while self.ops.open_connections() > 0 && tokio::time::Instant::now() < deadline {
            tokio::time::sleep(DRAIN_POLL_INTERVAL).await;
        }
        self.ops.open_connections()
    }

    /// Binds the listener, and runs its accept loop on the first of `workers`.
    fn spawn_acceptor(
        &self,
        name: &'static str,
        listener: &Listener,
        certificates: &Certificates,
        workers: Vec<(Arc<Worker>, Handler)>,
        connection_limit: usize,
    ) -> Result<(SocketAddr, JoinHandle<()>), ListenError> {
        let runtime = match workers.first() {
            Some((worker, _)) => worker.runtime.clone(),
            None => Handle::current(),
        };
        let listen_error = |error| ListenError::Listen(listener.address, error);
        let socket = bind(listener.address, &runtime).map_err(listen_error)?;
        let address = socket.local_addr().map_err(listen_error)?;
        let acceptor = Acceptor {
            name,
            socket,
            tls: certificates.server_config(listener)?.map(Into::into),
            workers,
            connection_limit,
            refused: self.refused.clone(),
        };
        Ok((address, runtime.spawn(acceptor.run())))
    }
}

fn bind(address: SocketAddr, runtime: &Handle) -> io::Result<TcpListener> {
    // A socket belongs to the runtime that is current when the socket is made.
    let _entered = runtime.enter();
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(LISTEN_BACKLOG)
}
