//! Starts the workers and listeners that a config names, and drains them.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::net::TcpSocket;
use tokio::runtime::{self, Handle};
use tokio::task::JoinHandle;

use crate::check;
use crate::config::{Listener, Shutdown};
use crate::feed::{AuthorityClient, TokenResolver};
use crate::gate::{Gate, Mode};
use crate::proxy::forward;
use crate::proxy::upstream::Connector;
use crate::reload::Loaded;
use crate::server::accept::{Acceptor, Handler, Worker};
use crate::server::ops::Ops;
use crate::state::State;

/// The ops listener has a cap of its own, so that probes get through when the proxy is full.
const OPS_CONNECTIONS: usize = 256;
/// After a drain: a round of the patrol, and time for close frames and trailers to go out.
const GOODBYE: Duration = Duration::from_millis(500);

pub struct Listeners {
    /// Each listener's name and the address that it got.
    pub addresses: Vec<(&'static str, SocketAddr)>,
    acceptors: Vec<JoinHandle<()>>,
    ops: Arc<Ops>,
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

impl Listeners {
    /// The ops listener runs on the calling runtime, so that busy workers can't fail a probe.
    pub fn start(
        loaded: &Loaded,
        state: &Arc<State>,
        authority_client: Option<Arc<dyn AuthorityClient>>,
        authority: Option<Handler>,
    ) -> Result<Self, ListenError> {
        let config = &loaded.config().startup;
        // This follows the CPU quota and affinity of a container.
        let count = config
            .workers
            .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        let workers =
            (0..count).map(|number| Ok(Worker::start(spawn_runtime(number)?, config.timeouts)));
        let workers = workers.collect::<io::Result<Vec<_>>>()?;
        let ops = Ops::new(state.clone(), workers.clone());
        let mut addresses = Vec::new();
        let mut listen = |name, listener: &Listener, workers: Vec<(Arc<Worker>, Handler)>, cap| {
            let runtime =
                workers.first().map_or_else(Handle::current, |(worker, _)| worker.runtime.clone());
            let (socket, address) = bind(listener.address, &runtime)
                .map_err(|error| ListenError::Listen(listener.address, error))?;
            addresses.push((name, address));
            let tls = loaded.certificates.server_config(listener)?.map(Into::into);
            let refused = state.telemetry.metrics.connections_refused.clone();
            Ok::<_, ListenError>(
                runtime.spawn(Acceptor { listener: socket, tls, workers, cap, refused }.run()),
            )
        };

        let resolver =
            authority_client.map(|client| Arc::new(TokenResolver::new(client, state.feed.clone())));
        let gate = |mode| Gate::new(state.clone(), resolver.clone(), mode);
        let mut acceptors = Vec::new();
        let cap = config.limits.connections;
        if let Some(proxy) = &config.proxy {
            let connector = Arc::new(Connector::new(&proxy.upstream, loaded.upstream_tls.clone()));
            let handler =
                |worker| forward::handler(worker, gate(Mode::Proxy), connector.clone(), proxy.via);
            let handlers = workers.iter().map(|worker| (worker.clone(), handler(worker)));
            acceptors.push(listen("proxy", &proxy.listener, handlers.collect(), cap)?);
        }
        for check in &config.checks {
            let handlers = workers.iter().map(|worker| {
                (worker.clone(), check::handler(check, gate(check.protocol.into()), &ops))
            });
            acceptors.push(listen(
                check.protocol.name(),
                &check.listener,
                handlers.collect(),
                cap,
            )?);
        }
        if let Some((section, handler)) = config.authority.as_ref().zip(authority) {
            let handlers = workers.iter().map(|worker| (worker.clone(), handler.clone()));
            acceptors.push(listen("authority", &section.listener, handlers.collect(), cap)?);
        }
        if let Some(listener) = &config.ops {
            let worker = Worker::start(Handle::current(), config.timeouts);
            listen("ops", listener, vec![(worker, ops.clone().handler())], OPS_CONNECTIONS)?;
        }
        Ok(Self { addresses, acceptors, ops, shutdown: config.shutdown })
    }

    /// Fails the readiness probe, but goes on serving while load balancers take note.
    pub async fn withdraw(&self) {
        self.ops.stopping.store(true, Relaxed);
        tokio::time::sleep(self.shutdown.delay).await;
    }

    /// Stops accepting, and waits for open requests. Returns how many connections were left.
    pub async fn drain(&self) -> usize {
        self.ops.stopping.store(true, Relaxed);
        self.acceptors.iter().for_each(JoinHandle::abort);
        self.ops.workers.iter().for_each(|worker| worker.draining.store(true, Relaxed));
        let left = self.wait_for_connections(self.shutdown.drain).await;
        self.ops.workers.iter().for_each(|worker| worker.drained.store(true, Relaxed));
        self.wait_for_connections(GOODBYE).await;
        left
    }

    async fn wait_for_connections(&self, timeout: Duration) -> usize {
        let deadline = tokio::time::Instant::now() + timeout;
        while self.ops.connections() > 0 && tokio::time::Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        self.ops.connections()
    }
}

fn spawn_runtime(number: usize) -> io::Result<Handle> {
    let runtime = runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(4)
        .event_interval(251)
        .build()?;
    let handle = runtime.handle().clone();
    let thread = std::thread::Builder::new().name(format!("worker-{number}"));
    thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

fn bind(
    address: SocketAddr,
    runtime: &Handle,
) -> io::Result<(tokio::net::TcpListener, SocketAddr)> {
    let _entered = runtime.enter();
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    let listener = socket.listen(4096)?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}
