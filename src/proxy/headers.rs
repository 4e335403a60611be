//! Which headers cross the proxy, and which it adds.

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
use crate::server::{RequestId, move_authority_to_host};

const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const WEBSOCKET: HeaderValue = HeaderValue::from_static("websocket");

/// Beside `Forwarded` and `X-Forwarded-*`: headers that frameworks take for a proxy's word on the
/// client's address, or on the real method or path.
const FROM_PROXIES: [&str; 5] =
    ["x-real-ip", "x-original-method", "x-original-uri", "x-original-url", "x-rewrite-url"];

/// What a message's hop-by-hop headers said.
#[derive(Default)]
struct Hop {
    upgrade: bool,
    websocket: bool,
    trailers: bool,
    /// A transfer coding other than one `chunked`.
    foreign_coding: bool,
}

/// Leaves the request with a `Host`, if it had one, and a target in origin form. `address` is the
/// peer's. Returns whether the request asks for a WebSocket.
pub fn prepare_request(
    request: &mut Parts,
    permit: &Permit,
    address: &HeaderValue,
    via: bool,
) -> Result<bool, Denial> {
    let (headers, trusted, peer) =
        (&mut request.headers, permit.peer_is_trusted(), permit.info().peer);
    // The gate's own headers are added afterwards, so naming one in `Connection` does nothing.
    let hop = remove_hop_by_hop(headers, |name| {
        // The client was told to continue, or will be, when its body is first read.
        name == EXPECT || permit.forwarding().reserves(name) || is_forged_origin(name, trusted)
    });
    if hop.foreign_coding {
        return Err(Denial::RequestMalformed(
            "the only transfer coding that is supported is `chunked`",
        ));
    }
    permit.withheld(headers).for_each(|name| drop(headers.remove(name)));
    move_authority_to_host(&mut request.uri, headers);
    headers.reserve(permit.identity_headers().len() + 5);
    if hop.trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    for (name, value) in permit.identity_headers() {
        headers.insert(name, value.clone());
    }
    headers.insert(RequestId::HEADER, permit.info().id.value());
    match headers.entry(FORWARDED_FOR) {
        Entry::Vacant(none) => drop(none.insert(address.clone())),
        Entry::Occupied(mut hops) => {
            let chain: Vec<_> = hops.iter().chain([address]).map(HeaderValue::as_bytes).collect();
            let chain = HeaderValue::try_from(chain.join(&b", "[..]));
            hops.insert(chain.unwrap_or_else(|_| address.clone()));
        }
    }
    if let Some(host) = headers.get(HOST).cloned() {
        headers.entry(FORWARDED_HOST).or_insert(host);
    }
    headers.entry(FORWARDED_PROTO).or_insert(match peer.tls {
        true => const { HeaderValue::from_static("https") },
        false => const { HeaderValue::from_static("http") },
    });
    if via {
        headers.append(
            VIA,
            match request.version {
                Version::HTTP_10 => const { HeaderValue::from_static("1.0 bailiff") },
                Version::HTTP_2 => const { HeaderValue::from_static("2 bailiff") },
                _ => const { HeaderValue::from_static("1.1 bailiff") },
            },
        );
    }
    Ok(hop.upgrade
        && hop.websocket
        && request.version == Version::HTTP_11
        && request.method == Method::GET)
}

/// Counts this hop off `Max-Forwards` (RFC 9110, section 7.6.2). Returns whether it is the last.
pub fn is_last_hop(request: &mut Parts) -> bool {
    if !matches!(request.method, Method::OPTIONS | Method::TRACE) {
        return false;
    }
    let sent = request.headers.get(MAX_FORWARDS);
    let hops = sent.and_then(|hops| hops.to_str().ok()?.parse::<u64>().ok());
    if let Some(hops @ 1..) = hops {
        request.headers.insert(MAX_FORWARDS, (hops - 1).into());
    }
    hops == Some(0)
}

/// Returns whether the response names WebSocket as its upgrade.
pub fn prepare_response(headers: &mut HeaderMap) -> Result<bool, Denial> {
    let hop = remove_hop_by_hop(headers, |_| false);
    if hop.foreign_coding {
        return Err(Denial::UpstreamUnreachable(
            "its response has a transfer coding other than `chunked`".into(),
        ));
    }
    Ok(hop.websocket)
}

/// Only WebSocket is ever upgraded to. Through a tunnel to `h2c`, further requests would pass
/// unchecked.
pub fn add_websocket_upgrade(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, WEBSOCKET);
}

/// Some servers merge trailers into the headers.
pub fn clean_trailers(trailers: &mut HeaderMap, info: &RequestInfo) {
    let snapshot = info.gate.state.snapshot.load();
    remove_hop_by_hop(trailers, |name| {
        snapshot.verifier.forwarding().reserves(name)
            || is_forged_origin(name, false)
            || matches!(name.as_str(), "authorization" | "cookie" | "host")
    });
}

/// RFC 9110, section 7.6.1, and whatever `also` picks, in one pass over the headers.
fn remove_hop_by_hop(headers: &mut HeaderMap, also: impl Fn(&HeaderName) -> bool) -> Hop {
    let (mut hop, mut codings) = (Hop::default(), 0);
    let (mut lengths, mut length) = (0, None);
    let mut unwanted = SmallVec::<[HeaderName; 4]>::new();
    for (name, value) in &*headers {
        let lists = |token: &[u8]| items(value).any(|item| item.eq_ignore_ascii_case(token));
        match *name {
            CONNECTION if value == "keep-alive" => {}
            CONNECTION => {
                hop.upgrade |= lists(b"upgrade");
                let named = items(value).filter_map(|item| HeaderName::from_bytes(item).ok());
                // The route was chosen by one, and the body is framed by the other.
                unwanted.extend(named.filter(|named| !matches!(*named, HOST | CONTENT_LENGTH)));
            }
            TE => hop.trailers |= lists(b"trailers"),
            UPGRADE => hop.websocket |= lists(b"websocket"),
            TRANSFER_ENCODING => {
                codings += items(value).count();
                hop.foreign_coding |= codings > 1 || !lists(b"chunked");
                unwanted.push(CONTENT_LENGTH);
            }
            // hyper lets it repeat only with one value, and a sender must give that once.
            CONTENT_LENGTH => {
                lengths += items(value).count();
                length = items(value).next().filter(|_| lengths > 1).map(HeaderValue::from_bytes);
                continue;
            }
            PROXY_AUTHENTICATE | PROXY_AUTHORIZATION => {}
            _ if matches!(name.as_str(), "keep-alive" | "proxy-connection") || also(name) => {}
            _ => continue,
        }
        unwanted.push(name.clone());
    }
    if let Some(Ok(length)) = length {
        headers.insert(CONTENT_LENGTH, length);
    }
    for name in unwanted {
        headers.remove(name);
    }
    hop
}

/// From a trusted proxy, only the proper spelling is its word; another came from the client.
fn is_forged_origin(name: &HeaderName, trusted: bool) -> bool {
    let text = name.as_str();
    let about_origin = name == FORWARDED
        || text.get(..12).is_some_and(|start| same_header_name(start, "x-forwarded-"))
        || FROM_PROXIES.iter().any(|known| same_header_name(text, known));
    about_origin
        && !(trusted && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_alphanumeric()))
}

fn items(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    value
        .as_bytes()
        .split(|&byte| byte == b',')
        .map(<[u8]>::trim_ascii)
        .filter(|item| !item.is_empty())
}
