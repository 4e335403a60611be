//! Layer: can the request's head be read in only one way?

use std::net::Ipv6Addr;

use http::header::HOST;
use http::{Method, Request, Version};

use crate::gate::Mode;
use crate::gate::context::CheckContext;
use crate::policy::denial::Denial;
use crate::policy::path::{PathFault, PathReadings};

const MAX_BYTES: usize = 64 * 1024;

pub fn check<B>(visit: &mut CheckContext<B>) -> Result<(), Denial> {
    let CheckContext { request, info, snapshot, unreadable, .. } = visit;
    if let Some(cause) = unreadable {
        return Err(Denial::RequestMalformed(cause));
    }
    if size(request) > MAX_BYTES {
        return Err(Denial::HeadTooLarge);
    }
    // A tunnel has no path, and whatever went through it would pass unchecked.
    if request.method() == Method::CONNECT {
        return Err(PathFault::NotAbsolute.into());
    }
    // These proxies replace the headers that they are configured with, and can't be told of others.
    if matches!(info.gate.mode, Mode::Nginx | Mode::ForwardAuth)
        && snapshot.verifier.forwarding().imitations(request.headers()).next().is_some()
    {
        return Err(Denial::RequestMalformed(
            "the request has a header that imitates an identity header",
        ));
    }
    info.readings = PathReadings::of(info.uri.path())?;
    Ok(())
}

fn size<B>(request: &Request<B>) -> usize {
    let headers =
        request.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    request.uri().path_and_query().map_or(0, |target| target.as_str().len())
        + headers.sum::<usize>()
}

/// The target's authority outranks `Host` (RFC 9112, section 3.2.2), and is what gets forwarded.
pub(crate) fn host<B>(request: &Request<B>) -> Result<&str, Denial> {
    let mut sent = request.headers().get_all(HOST).iter();
    let host = match (request.uri().authority(), sent.next(), sent.next()) {
        (_, _, Some(_)) => {
            return Err(Denial::RequestMalformed("the request has more than one Host"));
        }
        (Some(authority), ..) => authority.as_str(),
        (None, Some(host), _) => host.to_str().unwrap_or("\0"),
        (None, None, _) if request.version() == Version::HTTP_10 => return Ok(""),
        (None, None, _) => return Err(Denial::RequestMalformed("the request has no Host")),
    };
    // Anything else, a comma or an `@` above all, could be read as another host further on.
    let name =
        host.trim_end_matches(|c: char| c.is_ascii_digit()).strip_suffix(':').unwrap_or(host);
    let plain = match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_~".contains(&byte)),
    };
    if plain { Ok(host) } else { Err(Denial::RequestMalformed("the Host is not a host name")) }
}
