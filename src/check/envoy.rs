//! Between Envoy's ext_authz messages and HTTP.

use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode};
use prost::Message;

use super::approve::TO_REMOVE;
use super::envoy_messages::{
    CheckRequest, CheckResponse, Code, DeniedHttpResponse, Header, HeaderOption, HttpRequest,
    OVERWRITE_IF_EXISTS_OR_ADD, OkHttpResponse,
};
use super::{Original, original};
use crate::gate::grpc_status;
use crate::policy::address::parse_hop;
use crate::server::Peer;

/// The request that Envoy asks about, and who sent it to Envoy.
pub fn read(message: Option<Bytes>) -> (Original, Peer) {
    let check = message.and_then(|message| CheckRequest::decode(message).ok());
    let (source, request) =
        check.and_then(|check| check.attributes).map(|all| (all.source, all.request)).unzip();
    let address = || parse_hop(str::from_utf8(&source??.address?.socket_address?.address).ok()?);
    // Never Envoy's own address, which is likely to be in a trusted network.
    let peer = Peer { address: address().unwrap_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED)), tls: false };
    let http = request.flatten().and_then(|request| request.http);
    (
        http.ok_or("the check describes no HTTP request, or is larger than 1 MiB")
            .and_then(rebuild),
        peer,
    )
}

pub fn write(answer: Response<Bytes>) -> CheckResponse {
    let (mut head, body) = answer.into_parts();
    let to_remove = head.headers.remove(TO_REMOVE);
    let headers = head.headers.iter().map(|(name, value)| {
        let (key, value) =
            (Bytes::copy_from_slice(name.as_ref()), Bytes::copy_from_slice(value.as_ref()));
        HeaderOption {
            header: Header { key, value, raw_value: Bytes::new() },
            append_action: OVERWRITE_IF_EXISTS_OR_ADD,
        }
    });
    let headers = headers.collect();
    if head.status != StatusCode::OK {
        let denied = DeniedHttpResponse {
            status: Code { code: head.status.as_u16().into() },
            headers,
            body,
        };
        let status = Code { code: grpc_status(head.status).into() };
        return CheckResponse { status, denied_response: Some(denied), ok_response: None };
    }
    let names = to_remove.iter().flat_map(|names| names.as_bytes().split(|&byte| byte == b','));
    let ok =
        OkHttpResponse { headers, headers_to_remove: names.map(Bytes::copy_from_slice).collect() };
    CheckResponse { status: Code { code: 0 }, denied_response: None, ok_response: Some(ok) }
}

fn rebuild(http: HttpRequest) -> Original {
    const FAULT: &str = "the original request has a header that is not valid";
    let sent = http
        .header_map
        .map(|map| map.headers)
        .filter(|all| !all.is_empty())
        .unwrap_or(http.headers);
    let mut headers = HeaderMap::try_with_capacity(sent.len() + 1).map_err(|_| FAULT)?;
    for Header { key, value, raw_value } in
        sent.into_iter().filter(|header| !header.key.starts_with(b":"))
    {
        let value =
            HeaderValue::from_maybe_shared(if raw_value.is_empty() { value } else { raw_value });
        let (name, value) = HeaderName::from_bytes(&key).ok().zip(value.ok()).ok_or(FAULT)?;
        headers.try_append(name, value).map_err(|_| FAULT)?;
    }
    let host = HeaderValue::from_maybe_shared(http.host).map_err(|_| FAULT)?;
    headers.try_insert(HOST, host).map_err(|_| FAULT)?;
    let mut request = Request::new(());
    *request.method_mut() = original::method(&http.method)?;
    *request.uri_mut() = original::target(&http.path)?;
    *request.headers_mut() = headers;
    Ok(request)
}
