//! Decides which headers cross the proxy, and adds the proxy's own.

use std::ops::ControlFlow;

use http::header::{
    CONNECTION, CONTENT_LENGTH, EXPECT, Entry, FORWARDED, HOST, MAX_FORWARDS, PROXY_AUTHENTICATE,
    PROXY_AUTHORIZATION, TE, TRANSFER_ENCODING, UPGRADE, VIA,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Version};
use smallvec::SmallVec;

use crate::gate::{FORWARDED_FOR, Permit, RequestInfo};
use crate::policy::denial::Denial;
use crate::policy::forward::same_header_name;
use crate::server::{Peer, RequestId, move_authority_to_host};

const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const FORWARDED_PREFIX: &str = "x-forwarded-";

/// Frameworks believe that these headers come from a proxy, and take the client's address or the
/// real method or path from them. The same holds for `Forwarded` and `X-Forwarded-*`.
const OTHER_PROXY_HEADERS: [&str; 5] =
    ["x-real-ip", "x-original-method", "x-original-uri", "x-original-url", "x-rewrite-url"];

/// The proxy adds the request id, three `X-Forwarded-*` headers, and possibly `Via`.
const ADDED_HEADERS: usize = 5;

/// The upgrade that a request asks for, or that a response agrees to.
///
/// WebSocket is the only upgrade that the proxy passes on. Through a tunnel to `h2c`, further
/// requests would reach the upstream unchecked.
#[derive(Clone, Copy, PartialEq)]
pub enum Upgrade {
    None,
    WebSocket,
}

/// What the hop-by-hop headers of a message said before they were removed.
#[derive(Default)]
struct HopByHop {
    /// `Connection` lists `upgrade`.
    connection_upgrade: bool,
    /// `Upgrade` lists `websocket`.
    upgrade_websocket: bool,
    /// `TE` lists `trailers`.
    accepts_trailers: bool,
    /// `Transfer-Encoding` is anything other than a single `chunked`.
    unsupported_coding: bool,
}

/// Rewrites the head of a request for the upstream. The target ends up in origin form, and a host
/// that it named moves to `Host`.
pub fn prepare_request(
    request: &mut Parts,
    permit: &Permit,
    peer_address: &HeaderValue,
) -> Result<Upgrade, Denial> {
    let headers = &mut request.headers;
    let peer_is_trusted = permit.peer_is_trusted();
    // The gate adds its own headers afterwards, so naming one of them in `Connection` does nothing.
    let hop = remove_hop_by_hop(headers, |name| {
        // hyper answers `Expect` itself, when the body is first read.
        name == EXPECT
            || permit.forwarding().reserves(name)
            || is_forged_proxy_header(name, peer_is_trusted)
    });
    if hop.unsupported_coding {
        return Err(Denial::RequestMalformed(
            "the only transfer coding that is supported is `chunked`",
        ));
    }
    for name in permit.withheld(headers) {
        headers.remove(name);
    }
    move_authority_to_host(&mut request.uri, headers);

    headers.reserve(permit.identity_headers().len() + ADDED_HEADERS);
    if hop.accepts_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    for (name, value) in permit.identity_headers() {
        headers.insert(name, value.clone());
    }
    headers.insert(RequestId::HEADER, permit.info().id.value());
    add_forwarded(headers, permit.info().peer, peer_address);

    let asks_for_websocket = hop.connection_upgrade
        && hop.upgrade_websocket
        && request.version == Version::HTTP_11
        && request.method == Method::GET;
    Ok(if asks_for_websocket { Upgrade::WebSocket } else { Upgrade::None })
}

/// Adds the `X-Forwarded-*` headers. Any that are still present came from a trusted proxy.
fn add_forwarded(headers: &mut HeaderMap, peer: Peer, peer_address: &HeaderValue) {
    match headers.entry(FORWARDED_FOR) {
        Entry::Vacant(entry) => {
            entry.insert(peer_address.clone());
        }
        Entry::Occupied(mut entry) => {
            let hops: Vec<_> =
                entry.iter().chain([peer_address]).map(HeaderValue::as_bytes).collect();
            let joined = HeaderValue::try_from(hops.join(&b", "[..]));
            entry.insert(joined.unwrap_or_else(|_| peer_address.clone()));
        }
    }
    if let Some(host) = headers.get(HOST).cloned() {
        headers.entry(FORWARDED_HOST).or_insert(host);
    }
    let scheme = if peer.tls {
        const { HeaderValue::from_static("https") }
    } else {
        const { HeaderValue::from_static("http") }
    };
    headers.entry(FORWARDED_PROTO).or_insert(scheme);
}

pub fn add_via(request: &mut Parts) {
    let via = match request.version {
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 bailiff") },
        Version::HTTP_2 => const { HeaderValue::from_static("2 bailiff") },
        _ => const { HeaderValue::from_static("1.1 bailiff") },
    };
    request.headers.append(VIA, via);
}

/// Counts this hop off `Max-Forwards` (RFC 9110, section 7.6.2). Returns `Break` if the count was
/// already zero, so that the request must not be forwarded.
pub fn decrement_max_forwards(request: &mut Parts) -> ControlFlow<()> {
    if !matches!(request.method, Method::OPTIONS | Method::TRACE) {
        return ControlFlow::Continue(());
    }
    let value = request.headers.get(MAX_FORWARDS);
    match value.and_then(|value| value.to_str().ok()?.parse::<u64>().ok()) {
        Some(0) => return ControlFlow::Break(()),
        Some(hops) => {
            request.headers.insert(MAX_FORWARDS, (hops - 1).into());
        }
        None => {}
    }
    ControlFlow::Continue(())
}

/// Rewrites the headers of a response for the client.
pub fn prepare_response(headers: &mut HeaderMap) -> Result<Upgrade, Denial> {
    let hop = remove_hop_by_hop(headers, |_| false);
    if hop.unsupported_coding {
        return Err(Denial::UpstreamUnreachable(
            "its response has a transfer coding other than `chunked`".into(),
        ));
    }
    Ok(if hop.upgrade_websocket { Upgrade::WebSocket } else { Upgrade::None })
}

pub fn add_websocket_upgrade(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, const { HeaderValue::from_static("websocket") });
}

/// Removes the request trailers that could pass for identity, origin or credentials. Some servers
/// merge trailers into the headers, and the gate has checked only the headers.
pub fn clean_trailers(trailers: &mut HeaderMap, info: &RequestInfo) {
    let snapshot = info.gate.state.snapshot.load();
    remove_hop_by_hop(trailers, |name| {
        snapshot.verifier.forwarding().reserves(name)
            || is_proxy_header(name)
            || matches!(name.as_str(), "authorization" | "cookie" | "host")
    });
}

/// Removes the hop-by-hop headers (RFC 9110, section 7.6.1), and every other header for which
/// `also_remove` is true. Every request and response comes here, so this takes only one pass.
fn remove_hop_by_hop(
    headers: &mut HeaderMap,
    also_remove: impl Fn(&HeaderName) -> bool,
) -> HopByHop {
    let mut hop = HopByHop::default();
    let mut coding_count = 0;
    let mut length_count = 0;
    let mut repeated_length = None;
    let mut to_remove = SmallVec::<[HeaderName; 4]>::new();
    for (name, value) in &*headers {
        let remove = match *name {
            CONNECTION if value == "keep-alive" => true,
            CONNECTION => {
                hop.connection_upgrade |= list_contains(value, b"upgrade");
                let named = list_items(value).filter_map(|item| HeaderName::from_bytes(item).ok());
                // `Host` stays because it chose the route, and `Content-Length` frames the body.
                to_remove.extend(named.filter(|named| !matches!(*named, HOST | CONTENT_LENGTH)));
                true
            }
            TE => {
                hop.accepts_trailers |= list_contains(value, b"trailers");
                true
            }
            UPGRADE => {
                hop.upgrade_websocket |= list_contains(value, b"websocket");
                true
            }
            TRANSFER_ENCODING => {
                coding_count += list_items(value).count();
                hop.unsupported_coding |= coding_count > 1 || !list_contains(value, b"chunked");
                to_remove.push(CONTENT_LENGTH);
                true
            }
            // hyper accepts a repeated length if all values agree, but a sender must give only one.
            CONTENT_LENGTH => {
                length_count += list_items(value).count();
                if length_count > 1 {
                    repeated_length = list_items(value).next().map(HeaderValue::from_bytes);
                }
                false
            }
            PROXY_AUTHENTICATE | PROXY_AUTHORIZATION => true,
            _ => matches!(name.as_str(), "keep-alive" | "proxy-connection") || also_remove(name),
        };
        if remove {
            to_remove.push(name.clone());
        }
    }
    if let Some(Ok(length)) = repeated_length {
        headers.insert(CONTENT_LENGTH, length);
    }
    for name in to_remove {
        headers.remove(name);
    }
    hop
}

/// A trusted proxy sets these headers only in their proper spelling. Any other spelling, such as
/// `x_forwarded_for`, came from the client.
fn is_forged_proxy_header(name: &HeaderName, peer_is_trusted: bool) -> bool {
    let is_proper = |byte: u8| byte == b'-' || byte.is_ascii_alphanumeric();
    is_proxy_header(name) && !(peer_is_trusted && name.as_str().bytes().all(is_proper))
}

/// Whether an upstream could read `name` as a proxy's statement about the request's origin.
fn is_proxy_header(name: &HeaderName) -> bool {
    let text = name.as_str();
    let start = text.get(..FORWARDED_PREFIX.len());
    name == FORWARDED
        || start.is_some_and(|start| same_header_name(start, FORWARDED_PREFIX))
        || OTHER_PROXY_HEADERS.iter().any(|known| same_header_name(text, known))
}

fn list_contains(value: &HeaderValue, token: &[u8]) -> bool {
    list_items(value).any(|item| item.eq_ignore_ascii_case(token))
}

fn list_items(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    value
        .as_bytes()
        .split(|&byte| byte == b',')
        .map(<[u8]>::trim_ascii)
        .filter(|item| !item.is_empty())
}
