//! What the server tells a handler about a request, beside the request itself.

use std::net::IpAddr;

use http::header::HOST;
use http::{HeaderMap, Uri};

/// The other end of a connection.
#[derive(Clone, Copy)]
pub struct Peer {
    pub address: IpAddr,
    pub tls: bool,
}

/// Marks an OPTIONS request that has a body of unknown length, which in HTTP/2 no header shows.
#[derive(Clone, Copy)]
pub struct UnannouncedBody;

pub fn move_authority_to_host(target: &mut Uri, headers: &mut HeaderMap) {
    if let Some(authority) = target.authority().and_then(|host| host.as_str().try_into().ok()) {
        headers.insert(HOST, authority);
        *target = target.path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    }
}
