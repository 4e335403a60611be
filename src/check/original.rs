//! The original request, as each HTTP check protocol describes it.
//!
//! A client's headers come along with the proxy's, so each protocol reads only its own, and refuses
//! one that is there twice.

use http::header::HOST;
use http::{HeaderMap, HeaderValue, Method, Request, Uri};

use super::Original;
use crate::policy::route::{Route, host_name};
use crate::server::move_authority_to_host;

/// The check is the original request, with `prefix` before its path.
pub fn envoy(check: Request<()>, prefix: &str) -> Original {
    if prefix.is_empty() {
        return Ok(check);
    }
    let sent = check.uri().path_and_query().and_then(|target| target.as_str().strip_prefix(prefix));
    let target = target(
        sent.ok_or("the check's path does not start with the listener's `path_prefix`")?.as_bytes(),
    )?;
    let method = check.method().clone();
    Ok(rebuild(check, method, target, None))
}

pub fn nginx(check: Request<()>, routes: &[Route]) -> Original {
    let headers = check.headers();
    let method = method(
        only(headers, "x-original-method")?.ok_or("the check has no X-Original-Method")?.as_bytes(),
    )?;
    let url = only(headers, "x-original-url")?.map(|url| split_url(url.as_bytes())).transpose()?;
    let (host, sent) = match (only(headers, "x-original-uri")?.map(HeaderValue::as_bytes), url) {
        (Some(uri), None) => (None, uri),
        (None, Some((host, uri))) => (Some(host), uri),
        // The proxy may have set only one of them, and the client the other.
        (Some(uri), Some((host, same))) => {
            let name = |host: &HeaderValue| {
                host_name(host.to_str().unwrap_or_default()).to_ascii_lowercase()
            };
            let hosts_matter = routes.iter().any(|route| !route.hosts.is_empty());
            if uri != same || (hosts_matter && headers.get(HOST).map(name) != Some(name(&host))) {
                return Err("X-Original-URI and X-Original-URL describe different requests");
            }
            (Some(host), uri)
        }
        (None, None) => return Err("the check has no X-Original-URI or X-Original-URL"),
    };
    let target = target(sent)?;
    Ok(rebuild(check, method, target, host))
}

pub fn forward_auth(check: Request<()>) -> Original {
    let headers = check.headers();
    let method = method(
        only(headers, "x-forwarded-method")?
            .ok_or("the check has no X-Forwarded-Method")?
            .as_bytes(),
    )?;
    let target = target(
        only(headers, "x-forwarded-uri")?.ok_or("the check has no X-Forwarded-Uri")?.as_bytes(),
    )?;
    let host = only(headers, "x-forwarded-host")?.cloned();
    Ok(rebuild(check, method, target, host))
}

pub fn method(sent: &[u8]) -> Result<Method, &'static str> {
    Method::from_bytes(sent).map_err(|_| "the original method is not a method")
}

/// The parser would drop what follows a `#`, and the upstream might not.
pub fn target(sent: &[u8]) -> Result<Uri, &'static str> {
    let plain = Some(sent).filter(|sent| sent.starts_with(b"/") && !sent.contains(&b'#'));
    plain.and_then(|sent| sent.try_into().ok()).ok_or("the original request's target is not a path")
}

/// With no `host`, the check's own stands.
fn rebuild(
    check: Request<()>,
    method: Method,
    target: Uri,
    host: Option<HeaderValue>,
) -> Request<()> {
    let (mut head, ()) = check.into_parts();
    move_authority_to_host(&mut head.uri, &mut head.headers);
    (head.method, head.uri) = (method, target);
    if let Some(host) = host {
        head.headers.insert(HOST, host);
    }
    Request::from_parts(head, ())
}

/// Splits at the first `/`, and not by URL rules: the client chose the host, and with a `?` in it
/// could have turned the path into a query.
fn split_url(url: &[u8]) -> Result<(HeaderValue, &[u8]), &'static str> {
    const FAULT: &str = "X-Original-URL is not an http:// or https:// URL with a path";
    let rest = url.strip_prefix(b"https://").or(url.strip_prefix(b"http://")).ok_or(FAULT)?;
    let (host, target) = rest.split_at(rest.iter().position(|&byte| byte == b'/').ok_or(FAULT)?);
    Ok((HeaderValue::from_bytes(host).map_err(|_| FAULT)?, target))
}

fn only<'a>(
    headers: &'a HeaderMap,
    name: &'static str,
) -> Result<Option<&'a HeaderValue>, &'static str> {
    let mut values = headers.get_all(name).into_iter();
    match (values.next(), values.next()) {
        (first, None) => Ok(first),
        _ => Err("a header that describes the original request is there twice"),
    }
}
