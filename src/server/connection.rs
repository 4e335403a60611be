//! One client connection, from the handshake to the timeout or drain that ends it.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use atomic_waker::AtomicWaker;
use http::{HeaderValue, Method, Request, Response, Version};
use hyper::body::{Body, Incoming};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::accept::{Handler, Worker};
use super::activity::{ConnectionActivity, Observed};
use super::body::{OutgoingBody, RequestBody};
use super::sweeper::{Registration, Sweep};
use super::task::{Executor, Task};
use super::{Peer, Reply, UnannouncedBody};

/// Twice the limit on a head, so that one just over it gets an answer that names the limit.
const HEAD_BUFFER: usize = 128 * 1024;
const STREAMS_PER_CONNECTION: u32 = 1024;
/// With one window for both, an upload that the upstream is slow to read would hold up all others.
/// And h2 ends a connection whose waiting small frames cost more than half of its window.
const STREAM_WINDOW: u32 = 512 << 10;
const CONNECTION_WINDOW: u32 = 32 * STREAM_WINDOW;

struct Connection {
    worker: Arc<Worker>,
    peer_address: HeaderValue,
    activity: ConnectionActivity,
    waker: AtomicWaker,
    task: Task,
    _registration: Registration,
}

/// Keeps a connection from counting as idle, and from leaving the count of open ones.
pub struct ConnectionGuard(Arc<Connection>);

pub fn spawn(
    worker: &Arc<Worker>,
    stream: std::net::TcpStream,
    peer: Peer,
    tls: Option<TlsAcceptor>,
    handler: Handler,
) {
    worker.connections.fetch_add(1, Relaxed);
    let connection = worker.sweeper.register(|registration| Connection {
        worker: worker.clone(),
        peer_address: peer
            .address
            .to_string()
            .try_into()
            .unwrap_or(HeaderValue::from_static("unknown")),
        activity: ConnectionActivity::default(),
        waker: AtomicWaker::new(),
        task: Task::default(),
        _registration: registration,
    });
    connection.task.clone().spawn(&worker.runtime, async move {
        let Ok(stream) = stream.set_nodelay(true).and_then(|()| TcpStream::from_std(stream)) else {
            return;
        };
        let Some(tls) = tls else { return serve(connection, stream, peer, handler).await };
        // Boxed, so that a plain connection's task has no room set aside for TLS.
        Box::pin(async {
            if let Ok(stream) = tls.accept(stream).await {
                serve(connection, stream, peer, handler).await;
            }
        })
        .await;
    });
}

async fn serve<I>(connection: Arc<Connection>, io: I, peer: Peer, handler: Handler)
where
    I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let mut builder = Builder::new(Executor);
    builder.http1().max_buf_size(HEAD_BUFFER).header_read_timeout(None).writev(false);
    (builder.http2().timer(TokioTimer::new()))
        .max_header_list_size(HEAD_BUFFER as u32)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        // A proxy in front cancels many requests at once when their clients leave.
        .max_pending_accept_reset_streams(STREAMS_PER_CONNECTION as usize)
        .max_concurrent_streams(STREAMS_PER_CONNECTION);
    let service = hyper::service::service_fn(|mut request: Request<Incoming>| {
        let body = request.body();
        connection.activity.request_begins(request.version(), !body.is_end_stream());
        if request.method() == Method::OPTIONS
            && !body.is_end_stream()
            && body.size_hint().exact().is_none()
        {
            request.extensions_mut().insert(UnannouncedBody);
        }
        let head_only = request.method() == Method::HEAD && request.version() == Version::HTTP_2;
        let reply = handler(
            request.map(|body| RequestBody { body, guard: ConnectionGuard(connection.clone()) }),
            peer,
        );
        if head_only { without_body(reply) } else { reply }
    });
    let io = TokioIo::new(Observed::new(io, connection.clone()));
    let mut serving = pin!(builder.serve_connection_with_upgrades(io, service));
    let (mut registered, mut told) = (false, false);
    // Whatever error ends a connection is the client's to see; there is nothing to act on here.
    let _ = poll_fn(|context| {
        if !std::mem::replace(&mut registered, true) {
            connection.waker.register(context.waker());
        }
        if connection.activity.is_closing() && !std::mem::replace(&mut told, true) {
            serving.as_mut().graceful_shutdown();
        }
        serving.as_mut().poll(context)
    })
    .await;
}

/// hyper drops the body of an answer to HEAD only in HTTP/1. In HTTP/2 it is a protocol error.
fn without_body(
    reply: Reply<Response<OutgoingBody>, Infallible>,
) -> Reply<Response<OutgoingBody>, Infallible> {
    reply.then(|Ok(response)| Reply::now(Ok(response.map(|_| OutgoingBody::Done))))
}

impl Sweep for Connection {
    fn inspect(&self, now: Instant) {
        let timeouts = &self.worker.timeouts;
        let (idle, head) = (self.activity.idle_for(now), self.activity.in_head_for(now));
        if head > timeouts.head || idle > timeouts.idle + timeouts.head {
            self.task.abort();
        } else if idle > timeouts.idle || self.worker.draining.load(Relaxed) {
            self.activity.close();
            self.waker.wake();
        }
    }
}

impl AsRef<ConnectionActivity> for Connection {
    fn as_ref(&self) -> &ConnectionActivity {
        &self.activity
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.worker.connections.fetch_sub(1, Relaxed);
    }
}

/// Tells a long response that it is time to end.
pub struct Draining(Arc<Worker>);

impl Draining {
    pub fn has_begun(&self) -> bool {
        self.0.draining.load(Relaxed)
    }
}

impl ConnectionGuard {
    pub fn draining(&self) -> Draining {
        Draining(self.0.worker.clone())
    }

    pub fn peer_address(&self) -> &HeaderValue {
        &self.0.peer_address
    }
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        self.0.activity.request_ends();
    }
}
