//! The task of one client connection: the TLS handshake, and then HTTP/1 or HTTP/2 through hyper.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use futures_util::TryFutureExt;
use http::header::CONNECTION;
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::body::OutgoingBody;
use super::connection::Connection;
use super::ending::Stage;
use super::handler::{Handler, HandlerReply};
use super::observed_io::ObservedIo;
use super::reply::Reply;
use super::request::{Peer, RequestBody, UnannouncedBody};
use super::task::Executor;
use super::worker::Worker;

/// This is twice the gate's limit on a head, so that a head just over that limit gets a response
/// that names the limit.
const HEAD_BUFFER: usize = 128 * 1024;
const STREAMS_PER_CONNECTION: u32 = 1024;
const STREAM_WINDOW: u32 = 512 * 1024;
/// If the connection's window were as small as a stream's, one upload that the upstream is slow to
/// read would hold up all others. Also, h2 ends a connection whose waiting small frames cost more
/// than half of its window.
const CONNECTION_WINDOW: u32 = 32 * STREAM_WINDOW;

/// Serves `stream` on `worker` until the connection ends.
pub(super) fn spawn(
    worker: &Worker,
    connection: Arc<Connection>,
    stream: std::net::TcpStream,
    tls: Option<TlsAcceptor>,
    handler: Handler,
) {
    let peer = Peer { address: connection.peer.ip(), tls: tls.is_some() };
    let task = connection.task.clone();
    task.spawn(&worker.runtime, async move {
        let stream = match stream.set_nodelay(true).and_then(|()| TcpStream::from_std(stream)) {
            Ok(stream) => stream,
            Err(error) => return connection.enter(Stage::Finished(Err(error.into()))),
        };
        match tls {
            None => serve_http(connection, stream, peer, handler).await,
            // The future is boxed, so that the task of a plain connection has no room for TLS.
            Some(tls) => Box::pin(serve_https(connection, stream, tls, peer, handler)).await,
        }
    });
}

async fn serve_https(
    connection: Arc<Connection>,
    stream: TcpStream,
    tls: TlsAcceptor,
    peer: Peer,
    handler: Handler,
) {
    connection.enter(Stage::TlsHandshake);
    match tls.accept(stream).await {
        Ok(stream) => {
            connection.enter(Stage::Serving);
            serve_http(connection, stream, peer, handler).await;
        }
        Err(error) => connection.enter(Stage::TlsHandshakeFailed(error)),
    }
}

async fn serve_http<I>(connection: Arc<Connection>, io: I, peer: Peer, handler: Handler)
where
    I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let builder = http_builder();
    let service =
        hyper::service::service_fn(|request| handle(&connection, request, peer, &handler));
    let io = TokioIo::new(ObservedIo::new(io, connection.clone()));
    let mut serving = pin!(builder.serve_connection_with_upgrades(io, service));
    let mut waker_is_registered = false;
    let mut shutdown_has_begun = false;
    let result = poll_fn(|context| {
        // A task keeps its waker for life, so registering it once is enough.
        if !waker_is_registered {
            waker_is_registered = true;
            connection.wake_on_close(context.waker());
        }
        if connection.is_closing() && !shutdown_has_begun {
            shutdown_has_begun = true;
            serving.as_mut().graceful_shutdown();
        }
        serving.as_mut().poll(context)
    })
    .await;
    connection.enter(Stage::Finished(result));
}

fn http_builder() -> Builder<Executor> {
    let mut builder = Builder::new(Executor);
    // The sweeper enforces the head timeout, for both versions of HTTP.
    builder.http1().max_buf_size(HEAD_BUFFER).header_read_timeout(None).writev(false);
    builder
        .http2()
        .timer(TokioTimer::new())
        .max_header_list_size(HEAD_BUFFER as u32)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        // A proxy in front cancels many requests at once when their clients leave.
        .max_pending_accept_reset_streams(STREAMS_PER_CONNECTION as usize)
        .max_concurrent_streams(STREAMS_PER_CONNECTION);
    builder
}

fn handle(
    connection: &Arc<Connection>,
    mut request: Request<Incoming>,
    peer: Peer,
    handler: &Handler,
) -> impl Future<Output = Result<Response<OutgoingBody>, Infallible>> + use<> {
    let version = request.version();
    let has_body = !request.body().is_end_stream();
    let guard = connection.begin_request(version, has_body);
    if request.method() == Method::OPTIONS
        && has_body
        && request.body().size_hint().exact().is_none()
    {
        request.extensions_mut().insert(UnannouncedBody);
    }
    let is_http2_head = request.method() == Method::HEAD && version == Version::HTTP_2;
    let reply = handler(request.map(|body| RequestBody { body, guard }), peer);
    let reply = if is_http2_head { without_body(reply) } else { reply };
    let connection = connection.clone();
    reply.map_ok(move |mut response| {
        if connection.server_is_stopping() {
            end_keep_alive(&connection, version, &mut response);
        }
        response
    })
}

/// Makes `response` the last one on an HTTP/1 connection, and tells the client so.
fn end_keep_alive(
    connection: &Connection,
    version: Version,
    response: &mut Response<OutgoingBody>,
) {
    if version == Version::HTTP_2 || response.status() == StatusCode::SWITCHING_PROTOCOLS {
        return;
    }
    // hyper would add `keep-alive` to an HTTP/1.1 response for an HTTP/1.0 client that asked for it.
    *response.version_mut() = version;
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    connection.note_last_response();
}

/// hyper drops the body of a response to HEAD only in HTTP/1. In HTTP/2 it would send the body,
/// which is a protocol error.
fn without_body(reply: HandlerReply) -> HandlerReply {
    reply.then(|Ok(response)| Reply::now(Ok(response.map(|_| OutgoingBody::Done))))
}
