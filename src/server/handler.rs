//! The interface between the server and the code that answers requests.

use std::convert::Infallible;
use std::sync::Arc;

use http::{Request, Response};

use super::body::OutgoingBody;
use super::reply::Reply;
use super::request::{Peer, RequestBody};

/// Answers the requests of one listener. A handler cannot fail: it turns each of its errors into a
/// response.
pub type Handler = Arc<dyn Fn(Request<RequestBody>, Peer) -> HandlerReply + Send + Sync>;

pub type HandlerReply = Reply<Response<OutgoingBody>, Infallible>;
