//! Converts Envoy's ext_authz messages to HTTP requests, and HTTP responses to its messages.

use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode};
use prost::Message;

use super::approve::HEADERS_TO_REMOVE;
use super::envoy_messages::{
    AttributeContext, CheckRequest, CheckResponse, Code, DeniedHttpResponse, Header, HeaderOption,
    HttpRequest, OK, OVERWRITE_IF_EXISTS_OR_ADD, OkHttpResponse,
};
use super::original::{self, OriginalRequest};
use crate::gate::grpc_status;
use crate::policy::address::parse_hop;
use crate::server::Peer;

/// Returns the request that Envoy asks about, and the peer that sent it to Envoy. `message` is
/// `None` if the call held no readable message.
pub fn read_check(message: Option<Bytes>) -> (OriginalRequest, Peer) {
    let check = message.and_then(|message| CheckRequest::decode(message).ok());
    let attributes = check.and_then(|check| check.attributes).unwrap_or_default();
    // The fallback is never Envoy's own address, which is likely to be in a trusted network.
    let address = source_address(&attributes).unwrap_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED));
    let original = match attributes.request.and_then(|request| request.http) {
        Some(http) => rebuild_request(http),
        None => Err("the check describes no HTTP request, or is larger than 1 MiB"),
    };
    (original, Peer { address, tls: false })
}

pub fn check_response(decision: Response<Bytes>) -> CheckResponse {
    let (mut head, body) = decision.into_parts();
    let to_remove = head.headers.remove(HEADERS_TO_REMOVE);
    let headers = head.headers.iter().map(|(name, value)| header_option(name, value)).collect();
    if head.status != StatusCode::OK {
        let http_status = Code { code: head.status.as_u16().into() };
        return CheckResponse {
            status: Code { code: grpc_status(head.status).into() },
            denied_response: Some(DeniedHttpResponse { status: http_status, headers, body }),
            ok_response: None,
        };
    }
    let headers_to_remove = match to_remove {
        Some(list) => {
            list.as_bytes().split(|&byte| byte == b',').map(Bytes::copy_from_slice).collect()
        }
        None => Vec::new(),
    };
    CheckResponse {
        status: Code { code: OK },
        denied_response: None,
        ok_response: Some(OkHttpResponse { headers, headers_to_remove }),
    }
}

fn header_option(name: &HeaderName, value: &HeaderValue) -> HeaderOption {
    let header = Header {
        key: Bytes::copy_from_slice(name.as_ref()),
        value: Bytes::copy_from_slice(value.as_ref()),
        raw_value: Bytes::new(),
    };
    HeaderOption { header, append_action: OVERWRITE_IF_EXISTS_OR_ADD }
}

fn source_address(attributes: &AttributeContext) -> Option<IpAddr> {
    let address = attributes.source.as_ref()?.address.as_ref()?;
    let socket_address = address.socket_address.as_ref()?;
    parse_hop(str::from_utf8(&socket_address.address).ok()?)
}

fn rebuild_request(http: HttpRequest) -> OriginalRequest {
    let sent = match http.header_map {
        Some(map) if !map.headers.is_empty() => map.headers,
        _ => http.headers,
    };
    let headers = rebuild_headers(sent, http.host)
        .ok_or("the original request has a header that is not valid")?;
    let mut request = Request::new(());
    *request.method_mut() = original::parse_method(&http.method)?;
    *request.uri_mut() = original::parse_target(&http.path)?;
    *request.headers_mut() = headers;
    Ok(request)
}

fn rebuild_headers(sent: Vec<Header>, host: Bytes) -> Option<HeaderMap> {
    let mut headers = HeaderMap::try_with_capacity(sent.len() + 1).ok()?;
    for Header { key, value, raw_value } in sent {
        let is_pseudo_header = key.starts_with(b":");
        if is_pseudo_header {
            continue;
        }
        let name = HeaderName::from_bytes(&key).ok()?;
        let value = if raw_value.is_empty() { value } else { raw_value };
        headers.try_append(name, HeaderValue::from_maybe_shared(value).ok()?).ok()?;
    }
    headers.try_insert(HOST, HeaderValue::from_maybe_shared(host).ok()?).ok()?;
    Some(headers)
}
