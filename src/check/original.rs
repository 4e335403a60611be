//! Rebuilds the original request from the check of each HTTP protocol.
//!
//! A check holds the client's headers along with the proxy's, so a client can send any header that
//! describes a request. Each protocol therefore reads only its own headers, and refuses a check in
//! which one of them appears twice.

use http::header::HOST;
use http::{HeaderMap, HeaderValue, Method, Request, Uri};

use crate::policy::route::{Route, host_name};
use crate::server::move_authority_to_host;

/// The request that a proxy asks about, or the reason why the check could not be read.
pub type OriginalRequest = Result<Request<()>, &'static str>;

/// The two parts of `X-Original-URL` that matter.
struct OriginalUrl<'a> {
    host: HeaderValue,
    target: &'a [u8],
}

/// Envoy's check is the original request, with `prefix` before its path.
pub fn from_envoy_http(check: Request<()>, prefix: &str) -> OriginalRequest {
    if prefix.is_empty() {
        return Ok(check);
    }
    let target = check
        .uri()
        .path_and_query()
        .and_then(|target| target.as_str().strip_prefix(prefix))
        .ok_or("the check's path does not start with the listener's `path_prefix`")?;
    let target = parse_target(target.as_bytes())?;
    let method = check.method().clone();
    Ok(rebuild(check, method, target, None))
}

pub fn from_nginx(check: Request<()>, routes: &[Route]) -> OriginalRequest {
    let headers = check.headers();
    let method =
        single_value(headers, "x-original-method")?.ok_or("the check has no X-Original-Method")?;
    let method = parse_method(method.as_bytes())?;
    let url = match single_value(headers, "x-original-url")? {
        Some(url) => Some(split_url(url.as_bytes())?),
        None => None,
    };
    let uri = single_value(headers, "x-original-uri")?.map(HeaderValue::as_bytes);

    // The proxy may have set only one of the two headers, and the client the other.
    if let Some(uri) = uri
        && let Some(url) = &url
        && (uri != url.target || !hosts_agree(headers.get(HOST), &url.host, routes))
    {
        return Err("X-Original-URI and X-Original-URL describe different requests");
    }
    match (url, uri) {
        (Some(url), _) => {
            let target = parse_target(url.target)?;
            let host = url.host;
            Ok(rebuild(check, method, target, Some(host)))
        }
        (None, Some(uri)) => {
            let target = parse_target(uri)?;
            Ok(rebuild(check, method, target, None))
        }
        (None, None) => Err("the check has no X-Original-URI or X-Original-URL"),
    }
}

pub fn from_forward_auth(check: Request<()>) -> OriginalRequest {
    let headers = check.headers();
    let method = single_value(headers, "x-forwarded-method")?
        .ok_or("the check has no X-Forwarded-Method")?;
    let method = parse_method(method.as_bytes())?;
    let target =
        single_value(headers, "x-forwarded-uri")?.ok_or("the check has no X-Forwarded-Uri")?;
    let target = parse_target(target.as_bytes())?;
    let host = single_value(headers, "x-forwarded-host")?.cloned();
    Ok(rebuild(check, method, target, host))
}

pub fn parse_method(bytes: &[u8]) -> Result<Method, &'static str> {
    Method::from_bytes(bytes).map_err(|_| "the original method is not a method")
}

/// A target with a `#` is refused. The parser would drop what follows the `#`, and the upstream
/// might not.
pub fn parse_target(bytes: &[u8]) -> Result<Uri, &'static str> {
    const NOT_A_PATH: &str = "the original request's target is not a path";
    if !bytes.starts_with(b"/") || bytes.contains(&b'#') {
        return Err(NOT_A_PATH);
    }
    Uri::try_from(bytes).map_err(|_| NOT_A_PATH)
}

/// A difference between the two hosts matters only if some route depends on the host.
fn hosts_agree(check_host: Option<&HeaderValue>, url_host: &HeaderValue, routes: &[Route]) -> bool {
    let name =
        |host: &HeaderValue| host_name(host.to_str().unwrap_or_default()).to_ascii_lowercase();
    let hosts_matter = routes.iter().any(|route| !route.hosts.is_empty());
    !hosts_matter || check_host.map(name) == Some(name(url_host))
}

/// Turns the check into the original request. If `host` is `None`, the check's own host is kept.
fn rebuild(
    check: Request<()>,
    method: Method,
    target: Uri,
    host: Option<HeaderValue>,
) -> Request<()> {
    let (mut head, ()) = check.into_parts();
    move_authority_to_host(&mut head.uri, &mut head.headers);
    head.method = method;
    head.uri = target;
    if let Some(host) = host {
        head.headers.insert(HOST, host);
    }
    Request::from_parts(head, ())
}

/// Splits at the first `/` after the scheme, and not by the rules for URLs. The client chose the
/// host, and a `?` in the host would turn the path into a query.
fn split_url(url: &[u8]) -> Result<OriginalUrl<'_>, &'static str> {
    const NOT_A_URL: &str = "X-Original-URL is not an http:// or https:// URL with a path";
    let rest = url.strip_prefix(b"https://").or(url.strip_prefix(b"http://")).ok_or(NOT_A_URL)?;
    let slash = rest.iter().position(|&byte| byte == b'/').ok_or(NOT_A_URL)?;
    let (host, target) = rest.split_at(slash);
    let host = HeaderValue::from_bytes(host).map_err(|_| NOT_A_URL)?;
    Ok(OriginalUrl { host, target })
}

fn single_value<'a>(
    headers: &'a HeaderMap,
    name: &'static str,
) -> Result<Option<&'a HeaderValue>, &'static str> {
    let mut values = headers.get_all(name).into_iter();
    let first = values.next();
    if values.next().is_some() {
        return Err("a header that describes the original request is there twice");
    }
    Ok(first)
}
