//! Serves an HTTP/1 connection through hyper.
//!
//! hyper keeps two buffers of 8 KiB for as long as it has a connection. So an idle connection is
//! *parked*: it is taken from hyper, and given to a new instance when its next bytes arrive.
//!
//! hyper does not say whether it is between two messages, but only then does a graceful shutdown
//! end at once. So parking is a shutdown that leaves the socket open. If that does not end at once,
//! it goes on as a real shutdown. The rest of a body is thus never read as a new request.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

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
use super::observed_io::ObservedIo;
use super::request::Peer;

pub(super) async fn serve<I>(
    connection: &Arc<Connection>,
    mut io: ObservedIo<I>,
    peer: Peer,
    handler: &Handler,
) -> Result<(), BoxError>
where
    I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    // The future is boxed, so that the task of a parked connection has no room for hyper.
    while let Some(parked) = Box::pin(serve_until_parked(connection, io, peer, handler)).await? {
        io = parked;
        tracing::trace!(peer = %connection.peer, "client connection parked");
        poll_fn(|context| {
            if connection.is_closing() { Poll::Ready(Ok(())) } else { io.poll_readable(context) }
        })
        .await?;
        connection.activity.cancel_parking();
    }
    Ok(())
}

/// Returns the socket if the connection is parked, and `None` if it has ended.
async fn serve_until_parked<I>(
    connection: &Arc<Connection>,
    io: ObservedIo<I>,
    peer: Peer,
    handler: &Handler,
) -> Result<Option<ObservedIo<I>>, BoxError>
where
    I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let activity = &connection.activity;
    let service = hyper::service::service_fn(|request: Request<Incoming>| {
        let version = request.version();
        let request = request.map(IncomingBody::http1);
        activity.set_responding(true);
        let reply = handler::call(handler, connection, request, peer, Admission::Http1);
        reply.map_ok(move |mut response| {
            activity.set_responding(response.body().may_pause_unguarded());
            if connection.server_is_stopping() {
                end_keep_alive(connection, version, &mut response);
            }
            response
        })
    });
    // The sweeper enforces the head timeout, for both versions of HTTP.
    let mut serving = Builder::new()
        .max_buf_size(MAX_HEAD_BYTES)
        .header_read_timeout(None)
        .writev(true)
        .serve_connection(TokioIo::new(Http1Io::new(io, connection.read_limit.clone())), service)
        .with_upgrades();
    let mut shutdown_has_begun = false;
    let is_parked = poll_fn(|context| -> Poll<hyper::Result<bool>> {
        let mut serving = Pin::new(&mut serving);
        if connection.is_closing() && !shutdown_has_begun {
            shutdown_has_begun = true;
            serving.as_mut().graceful_shutdown();
        }
        if serving.as_mut().poll(context)?.is_ready() {
            return Poll::Ready(Ok(false));
        }
        if shutdown_has_begun || !activity.should_park() {
            return Poll::Pending;
        }
        shutdown_has_begun = true;
        serving.as_mut().graceful_shutdown();
        activity.keeping_socket_open(|| serving.poll(context)).map_ok(|()| true)
    })
    .await?;
    if !is_parked {
        return Ok(None);
    }
    Ok(serving.into_parts().map(|parts| {
        let mut io = parts.io.into_inner().into_inner();
        io.take_back(&parts.read_buf);
        io
    }))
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
