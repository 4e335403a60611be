//! Puts a request into the form that the upstream connection's version of HTTP expects.

use http::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, COOKIE, Entry, HOST, TE, TRANSFER_ENCODING,
};
use http::uri::{Authority, Parts};
use http::{HeaderValue, Request, Uri, Version};
use http_body::Body;

use super::Connector;
use crate::policy::denial::Denial;
use crate::server::body::OutgoingBody;
use crate::server::move_authority_to_host;

pub fn to_http1(request: &mut Request<OutgoingBody>, connector: &Connector) {
    let version = std::mem::replace(request.version_mut(), Version::HTTP_11);
    let has_body = !request.body().is_end_stream();
    // Only after an attempt over HTTP/2.
    if request.uri().authority().is_some() {
        let mut target = std::mem::take(request.uri_mut());
        move_authority_to_host(&mut target, request.headers_mut());
        *request.uri_mut() = target;
    }
    let headers = request.headers_mut();
    if version == Version::HTTP_10 {
        headers.entry(HOST).or_insert_with(|| connector.default_host());
    }
    // Without this, hyper would take a GET of unknown length to have no body.
    if has_body && !headers.contains_key(CONTENT_LENGTH) {
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if headers.contains_key(TE) {
        headers.append(CONNECTION, HeaderValue::from_static("te"));
    }
    // HTTP/2 may split the cookies, and HTTP/1.1 may not (RFC 9113, section 8.2.3).
    if version == Version::HTTP_2 && headers.get_all(COOKIE).iter().nth(1).is_some() {
        let joined = headers
            .get_all(COOKIE)
            .iter()
            .map(HeaderValue::as_bytes)
            .collect::<Vec<_>>()
            .join(&b"; "[..]);
        if let Ok(joined) = joined.try_into() {
            headers.insert(COOKIE, joined);
        }
    }
}

pub fn to_http2(request: &mut Request<OutgoingBody>, connector: &Connector) -> Result<(), Denial> {
    *request.version_mut() = Version::HTTP_2;
    if request.uri().authority().is_none() {
        let host = request.headers_mut().remove(HOST).filter(|host| !host.is_empty());
        let mut target = Parts::from(request.uri().clone());
        target.scheme = Some(connector.scheme());
        target.authority =
            Authority::try_from(host.unwrap_or_else(|| connector.default_host()).as_bytes()).ok();
        *request.uri_mut() = Uri::from_parts(target)
            .map_err(|_| Denial::RequestMalformed("the Host is not a host name"))?;
    }
    // Clients share this connection's compression table, which one could probe for another's
    // credentials (RFC 7541, section 7.1).
    for name in [AUTHORIZATION, COOKIE] {
        if let Entry::Occupied(mut values) = request.headers_mut().entry(name) {
            values.iter_mut().for_each(|value| value.set_sensitive(true));
        }
    }
    Ok(())
}
