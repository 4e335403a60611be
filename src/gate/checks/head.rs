//! Refuses a request whose head the upstream might read differently than the gate does.

use std::net::Ipv6Addr;

use http::header::HOST;
use http::{Method, Request, Version};

use crate::gate::Mode;
use crate::policy::denial::Denial;
use crate::policy::forward::Forwarding;
use crate::policy::path::PathError;

const MAX_BYTES: usize = 64 * 1024;

pub fn check<B>(request: &Request<B>, mode: Mode, forwarding: &Forwarding) -> Result<(), Denial> {
    if size(request) > MAX_BYTES {
        return Err(Denial::HeadTooLarge);
    }
    // A tunnel has no path, and whatever went through it would pass unchecked.
    if request.method() == Method::CONNECT {
        return Err(PathError::NotAbsolute.into());
    }
    let can_remove_any_header = match mode {
        Mode::Proxy | Mode::Envoy => true,
        // These proxies replace only the headers that their own config names.
        Mode::Nginx | Mode::ForwardAuth => false,
    };
    if !can_remove_any_header && forwarding.imitations(request.headers()).next().is_some() {
        return Err(Denial::RequestMalformed(
            "the request has a header that imitates an identity header",
        ));
    }
    Ok(())
}

fn size<B>(request: &Request<B>) -> usize {
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    let line = |(name, value): (&http::HeaderName, &http::HeaderValue)| {
        name.as_str().len() + ": ".len() + value.len() + "\r\n".len()
    };
    target + request.headers().iter().map(line).sum::<usize>()
}

/// The host that the request is for. The target's authority outranks the `Host` header (RFC 9112,
/// section 3.2.2), and is what gets forwarded.
pub fn host<B>(request: &Request<B>) -> Result<&str, Denial> {
    const NOT_A_HOST: Denial = Denial::RequestMalformed("the Host is not a host name");
    let mut headers = request.headers().get_all(HOST).iter();
    let header = headers.next();
    if headers.next().is_some() {
        return Err(Denial::RequestMalformed("the request has more than one Host"));
    }
    let host = match (request.uri().authority(), header) {
        (Some(authority), _) => authority.as_str(),
        (None, Some(header)) => header.to_str().map_err(|_| NOT_A_HOST)?,
        (None, None) if request.version() == Version::HTTP_10 => return Ok(""),
        (None, None) => return Err(Denial::RequestMalformed("the request has no Host")),
    };
    if is_plain_host(host) { Ok(host) } else { Err(NOT_A_HOST) }
}

/// Whether this is a name or an address, with an optional port. Any other character, a comma or an
/// `@` above all, could make a later server read another host.
fn is_plain_host(host: &str) -> bool {
    let name =
        host.trim_end_matches(|c: char| c.is_ascii_digit()).strip_suffix(':').unwrap_or(host);
    match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_~".contains(&byte)),
    }
}
