//! The interface between the server and the code that answers requests.

use std::convert::Infallible;
use std::sync::Arc;

use http::header::CONTENT_LENGTH;
use http::{Method, Request, Response};
use http_body::Body;

use super::body::OutgoingBody;
use super::connection::{Admission, Connection};
use super::flow::IncomingBody;
use super::reply::Reply;
use super::request::{Peer, RequestBody, UnannouncedBody};

/// This is twice the gate's limit on a head, so that a head just over that limit gets a response
/// that names the limit.
pub(super) const MAX_HEAD_BYTES: usize = 128 * 1024;

/// Answers the requests of one listener. A handler cannot fail: it turns each of its errors into a
/// response.
pub type Handler = Arc<dyn Fn(Request<RequestBody>, Peer) -> HandlerReply + Send + Sync>;

pub type HandlerReply = Reply<Response<OutgoingBody>, Infallible>;

/// Gives `handler` a request whose head is complete.
pub(super) fn call(
    handler: &Handler,
    connection: &Arc<Connection>,
    mut request: Request<IncomingBody>,
    peer: Peer,
    admission: Admission,
) -> HandlerReply {
    let has_body = !request.body().is_end_stream();
    let guard = connection.begin_request(request.version(), has_body, admission);
    if request.method() == Method::OPTIONS
        && has_body
        && !request.headers().contains_key(CONTENT_LENGTH)
    {
        request.extensions_mut().insert(UnannouncedBody);
    }
    handler(request.map(|body| RequestBody { body, guard }), peer)
}
