//! Starts the workers, binds the listeners, and drains them at shutdown.
//!
//! HTTP/1 has no safe way to close an idle connection: the client may be sending a request at that
//! moment. So from the signal on, each response says `Connection: close`, and a busy proxy uses up
//! its idle connections. The server closes only those that are left when that has stopped.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::Instant;

use super::accept::Acceptor;
use super::handler::Handler;
use super::listening_socket::ListeningSocket;
use super::ops::Ops;
use super::worker::{Capacity, Phase, Worker};
use crate::config::{Limits, Listener, Shutdown, Startup, Timeouts};
use crate::reload::Certificates;
use crate::state::State;

/// The ops listener has a limit of its own, so that probes get through when the proxy is full.
const OPS_CONNECTION_LIMIT: usize = 256;
/// A drain closes idle connections once no connection has ended for this long.
const QUIET_PERIOD: Duration = Duration::from_millis(500);
/// How long the requests that outlast a drain get to end. This covers one sweep, and the time for
/// close frames and trailers to go out.
const CUT_GRACE_PERIOD: Duration = Duration::from_millis(500);
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The workers and the listeners of one process. Dropping a `Server` stops none of them.
pub struct Server {
    workers: Vec<Arc<Worker>>,
    /// Each accept loop that a drain stops has a receiver. The ops listener goes on answering.
    close_listeners: watch::Sender<()>,
    ops: Arc<Ops>,
    refused: IntCounter,
    limits: Limits,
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
        let capacity = Capacity::new(&config.limits);
        let mut workers = Vec::new();
        for number in 0..count {
            workers.push(Worker::on_new_thread(number, config.timeouts, capacity.clone())?);
        }
        Ok(Self {
            ops: Ops::new(state.clone(), workers.clone(), config.has_gate()),
            workers,
            close_listeners: watch::Sender::new(()),
            refused: state.telemetry.metrics.connections_refused.clone(),
            limits: config.limits,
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
        let closing = self.close_listeners.subscribe();
        self.spawn_acceptor(
            name,
            listener,
            certificates,
            workers,
            self.limits.connections,
            Some(closing),
        )
    }

    /// Serves the probes and the metrics on the caller's runtime, so that busy workers cannot make
    /// a probe fail. Returns the address that the listener got.
    pub fn listen_for_ops(
        &self,
        name: &'static str,
        listener: &Listener,
        certificates: &Certificates,
    ) -> Result<SocketAddr, ListenError> {
        let worker =
            Worker::on_runtime(Handle::current(), self.timeouts, Capacity::new(&self.limits));
        let workers = vec![(worker, self.ops().handler())];
        self.spawn_acceptor(name, listener, certificates, workers, OPS_CONNECTION_LIMIT, None)
    }

    /// Fails the readiness probe, but goes on serving while load balancers take note.
    pub async fn withdraw(&self) {
        self.enter(Phase::Stopping);
        tokio::time::sleep(self.shutdown.delay).await;
    }

    /// Stops accepting, waits for the open requests, and cuts those that outlast the drain. Returns
    /// how many connections were still open when the time for the drain was up.
    pub async fn drain(&self) -> usize {
        self.enter(Phase::Stopping);
        self.close_listeners.send_replace(());
        self.close_listeners.closed().await;

        self.enter(Phase::Draining);
        let began = Instant::now();
        self.wait_for_quiet(self.shutdown.drain / 2).await;
        self.enter(Phase::ClosingIdle);
        let time_left = self.shutdown.drain.saturating_sub(began.elapsed());
        let still_open = self.wait_for_connections(time_left).await;

        self.enter(Phase::Expired);
        self.wait_for_connections(CUT_GRACE_PERIOD).await;
        still_open
    }

    fn enter(&self, phase: Phase) {
        for worker in &self.workers {
            worker.enter(phase);
        }
        self.ops.begin_shutdown();
    }

    /// Waits for as long as connections keep ending.
    async fn wait_for_quiet(&self, timeout: Duration) {
        let began = Instant::now();
        loop {
            let open_before = self.ops.open_connections();
            let period = QUIET_PERIOD.min(timeout.saturating_sub(began.elapsed()));
            if self.wait_for_connections(period).await == open_before {
                return;
            }
        }
    }

    async fn wait_for_connections(&self, timeout: Duration) -> usize {
        let deadline = Instant::now() + timeout;
        while self.ops.open_connections() > 0 && Instant::now() < deadline {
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
        closing: Option<watch::Receiver<()>>,
    ) -> Result<SocketAddr, ListenError> {
        let runtime = match workers.first() {
            Some((worker, _)) => worker.runtime.clone(),
            None => Handle::current(),
        };
        let listen_error = |error| ListenError::Listen(listener.address, error);
        let socket = ListeningSocket::bind(listener.address, &runtime).map_err(listen_error)?;
        let address = socket.address().map_err(listen_error)?;
        let acceptor = Acceptor {
            name,
            socket,
            tls: certificates.server_config(listener)?.map(Into::into),
            workers,
            connection_limit,
            refused: self.refused.clone(),
        };
        match closing {
            Some(closing) => runtime.spawn(acceptor.run_until(closing)),
            None => runtime.spawn(async move { acceptor.run().await }),
        };
        Ok(address)
    }
}
