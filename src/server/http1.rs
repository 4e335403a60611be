//! Serves an HTTP/1 connection through hyper.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use futures_util::TryFutureExt;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use super::body::OutgoingBody;
use super::connection::{Admission, Connection};
use super::error::BoxError;
use super::flow::{Http1Io, IncomingBody};
use super::handler::{self, Handler, MAX_HEAD_BYTES};
use super::request::Peer;

pub(super) async fn serve<I>(
    connection: &Arc<Connection>,
    io: I,
    peer: Peer,
    handler: &Handler,
) -> Result<(), BoxError>
where
    I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let service = hyper::service::service_fn(|request: Request<Incoming>| {
        let version = request.version();
        let request = request.map(IncomingBody::http1);
        let reply = handler::call(handler, connection, request, peer, Admission::Http1);
        reply.map_ok(move |mut response| {
            if connection.server_is_stopping() {
                end_keep_alive(connection, version, &mut response);
            }
            response
        })
    });
    let io = TokioIo::new(Http1Io::new(io, connection.read_limit.clone()));
    // The sweeper enforces the head timeout, for both versions of HTTP.
    let serving = Builder::new()
        .max_buf_size(MAX_HEAD_BYTES)
        .header_read_timeout(None)
        .writev(true)
        .serve_connection(io, service)
        .with_upgrades();
    let mut serving = pin!(serving);
    let mut shutdown_has_begun = false;
    poll_fn(|context| {
        if connection.is_closing() && !shutdown_has_begun {
            shutdown_has_begun = true;
            serving.as_mut().graceful_shutdown();
        }
        serving.as_mut().poll(context).map_err(BoxError::from)
    })
    .await
}

/// Makes `response` the last one on the connection, and tells the client so.
fn end_keep_alive(
    connection: &Connection,
    version: Version,
    response: &mut Response<OutgoingBody>,
) {
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        return;
    }
    // hyper would add `keep-alive` to an HTTP/1.1 response for an HTTP/1.0 client that asked for it.
    *response.version_mut() = version;
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    connection.note_last_response();
}
