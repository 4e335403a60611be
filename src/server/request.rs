//! What the server gives a handler in addition to the head of a request.

use std::net::IpAddr;

use http::header::HOST;
use http::{HeaderMap, HeaderValue, Uri};

use super::connection::ConnectionGuard;
use super::flow::IncomingBody;

/// The body of a client's request. The request counts as open for as long as the handler keeps
/// `guard`.
pub struct RequestBody {
    pub body: IncomingBody,
    pub guard: ConnectionGuard,
}

/// The other end of a connection.
#[derive(Clone, Copy)]
pub struct Peer {
    pub address: IpAddr,
    pub tls: bool,
}

/// A request extension that marks an OPTIONS request with a body of unknown length. In HTTP/2, no
/// header shows that such a body follows.
#[derive(Clone, Copy)]
pub struct UnannouncedBody;

/// If `target` names a host, as it does in HTTP/2 and in absolute form, moves that host to the
/// `Host` header. The target is then only a path and a query.
pub fn move_authority_to_host(target: &mut Uri, headers: &mut HeaderMap) {
    if let Some(authority) = target.authority()
        && let Ok(host) = HeaderValue::from_str(authority.as_str())
    {
        headers.insert(HOST, host);
        *target = target.path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    }
}
