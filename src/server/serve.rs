//! The task of one client connection: the TLS handshake, and then HTTP/1 or HTTP/2.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use http::Version;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::connection::Connection;
use super::ending::Stage;
use super::error::BoxError;
use super::flow::{TLS_SEND_BUFFER, configure_socket};
use super::handler::Handler;
use super::observed_io::ObservedIo;
use super::request::Peer;
use super::worker::Worker;
use super::{http1, http2};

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
        let stream = match TcpStream::from_std(stream)
            .and_then(|stream| configure_socket(&stream).map(|()| stream))
        {
            Ok(stream) => stream,
            Err(error) => return connection.enter(Stage::Finished(Err(error.into()))),
        };
        let stage = match tls {
            None => Stage::Finished(serve_http(&connection, stream, peer, &handler).await),
            // The future is boxed, so that the task of a plain connection has no room for TLS.
            Some(tls) => Box::pin(serve_https(&connection, stream, tls, peer, &handler)).await,
        };
        connection.enter(stage);
    });
}

async fn serve_https(
    connection: &Arc<Connection>,
    stream: TcpStream,
    tls: TlsAcceptor,
    peer: Peer,
    handler: &Handler,
) -> Stage {
    connection.enter(Stage::TlsHandshake);
    match tls.accept(stream).await {
        Ok(mut stream) => {
            stream.get_mut().1.set_buffer_limit(Some(TLS_SEND_BUFFER));
            connection.enter(Stage::Serving);
            Stage::Finished(serve_http(connection, Box::new(stream), peer, handler).await)
        }
        Err(error) => Stage::TlsHandshakeFailed(error),
    }
}

async fn serve_http<I>(
    connection: &Arc<Connection>,
    io: I,
    peer: Peer,
    handler: &Handler,
) -> Result<(), BoxError>
where
    I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let mut io = ObservedIo::new(io, connection.clone());
    let version = poll_fn(|context| {
        // A task keeps its waker for life, so this also serves the rest of the connection.
        connection.set_waker(context.waker());
        if connection.is_closing() {
            return Poll::Ready(Ok(None));
        }
        io.poll_version(context).map_ok(Some)
    });
    match version.await? {
        None => Ok(()),
        // The future is boxed, so that the task of an HTTP/1 connection has no room for h2.
        Some(Version::HTTP_2) => Box::pin(http2::serve(connection, io, peer, handler)).await,
        Some(_) => http1::serve(connection, io, peer, handler).await,
    }
}
