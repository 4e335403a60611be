//! Puts a request into the form that the upstream connection's version of HTTP expects.

use http::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, COOKIE, Entry, HOST, TE, TRANSFER_ENCODING,
};
use http::uri::{Authority, Parts};
use http::{HeaderMap, HeaderValue, Request, Uri, Version};
use http_body::Body;

use super::body::UpstreamBody;
use super::connect::Connector;
use crate::policy::denial::Denial;
use crate::server::move_authority_to_host;

pub fn to_http1(request: &mut Request<UpstreamBody>, connector: &Connector) {
    let original_version = request.version();
    *request.version_mut() = Version::HTTP_11;
    let has_body = !request.body().is_end_stream();
    // The target names a host only if an earlier attempt used HTTP/2.
    if request.uri().authority().is_some() {
        let mut target = std::mem::take(request.uri_mut());
        move_authority_to_host(&mut target, request.headers_mut());
        *request.uri_mut() = target;
    }
    let headers = request.headers_mut();
    if original_version == Version::HTTP_10 {
        headers.entry(HOST).or_insert_with(|| connector.default_host());
    }
    // Without this header, hyper would take a GET of unknown length to have no body.
    if has_body && !headers.contains_key(CONTENT_LENGTH) {
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if headers.contains_key(TE) {
        headers.append(CONNECTION, HeaderValue::from_static("te"));
    }
    if original_version == Version::HTTP_2 {
        join_cookies(headers);
    }
}

/// HTTP/2 may split the cookies over several lines, and HTTP/1.1 may not (RFC 9113, section 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let lines = headers.get_all(COOKIE);
    if lines.iter().nth(1).is_none() {
        return;
    }
    let lines: Vec<_> = lines.iter().map(HeaderValue::as_bytes).collect();
    if let Ok(joined) = HeaderValue::try_from(lines.join(&b"; "[..])) {
        headers.insert(COOKIE, joined);
    }
}

pub fn to_http2(request: &mut Request<UpstreamBody>, connector: &Connector) -> Result<(), Denial> {
    *request.version_mut() = Version::HTTP_2;
    if request.uri().authority().is_none() {
        let host = match request.headers_mut().remove(HOST) {
            Some(host) if !host.is_empty() => host,
            _ => connector.default_host(),
        };
        let mut target = Parts::from(request.uri().clone());
        target.scheme = Some(connector.scheme());
        target.authority = Authority::try_from(host.as_bytes()).ok();
        *request.uri_mut() = Uri::from_parts(target)
            .map_err(|_| Denial::RequestMalformed("the Host is not a host name"))?;
    }
    // All clients share this connection's compression table. If credentials were in that table, one
    // client could probe it for those of another (RFC 7541, section 7.1).
    for name in [AUTHORIZATION, COOKIE] {
        if let Entry::Occupied(mut values) = request.headers_mut().entry(name) {
            for value in values.iter_mut() {
                value.set_sensitive(true);
            }
        }
    }
    Ok(())
}
