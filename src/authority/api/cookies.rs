//! Carries a session's tokens in cookies, and keeps other sites from using those cookies.

use cookie::Cookie;
use http::header::{self, COOKIE, HOST, ORIGIN, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Request};

use super::{Call, Output};
use crate::authority::error::require;
use crate::authority::session::{SignedJwt, SignedPair};
use crate::authority::{Authority, Error, Result};

pub const ACCESS: &str = "tok";
pub const REFRESH: &str = "rtok";

/// Browsers drop a larger cookie without any error.
const MAX_BYTES: usize = 4000;

/// Reads a cookie as a credential. A browser sends cookies whichever site made the request, so this
/// refuses a request from another site.
pub fn read(call: &Call, name: &str) -> Result<Option<String>> {
    let mut values = read_all(call, name)?;
    if values.len() > 1 {
        return Err(Error::invalid(format!("there is more than one `{name}` cookie")));
    }
    Ok(values.pop())
}

/// Works like [`read`], but returns every value. A browser sends several if a cookie of that name
/// was also set for another path or domain.
pub fn read_all(call: &Call, name: &str) -> Result<Vec<String>> {
    let mut values = Vec::new();
    for line in call.headers.get_all(COOKIE) {
        for cookie in Cookie::split_parse(String::from_utf8_lossy(line.as_bytes())).flatten() {
            if cookie.name() == name && !cookie.value_trimmed().is_empty() {
                values.push(cookie.value_trimmed().to_owned());
            }
        }
    }
    values.dedup();
    if !values.is_empty() {
        refuse_other_sites(call)?;
    }
    Ok(values)
}

pub fn refuse_other_sites(call: &Call) -> Result<()> {
    if is_cross_site(call) {
        return Err(Error::Forbidden(
            "cookies can't be used from another site; see `authority.cookies.origins`",
        ));
    }
    Ok(())
}

pub fn check_size(token: &SignedJwt) -> Result<()> {
    require(token.jwt.len() <= MAX_BYTES, "the token is too large for a cookie")
}

pub fn set(output: Output, call: &Call, pair: &SignedPair) -> Output {
    let output = set_access(output, call, &pair.access);
    set_or_clear(output, call, REFRESH, Some(&pair.refresh))
}

pub fn set_access(output: Output, call: &Call, token: &SignedJwt) -> Output {
    set_or_clear(output, call, ACCESS, Some(token))
}

pub fn clear(output: Output, call: &Call) -> Output {
    let output = set_or_clear(output, call, ACCESS, None);
    set_or_clear(output, call, REFRESH, None)
}

fn set_or_clear(output: Output, call: &Call, name: &str, token: Option<&SignedJwt>) -> Output {
    let rules = call.authority.rules();
    let settings = &rules.cookies;
    let now = (call.authority.state.clock)().seconds();
    let max_age = token.map_or(0, |token| token.expires - now);
    let mut cookie = Cookie::build((name, token.map_or("", |token| &token.jwt)))
        .path("/")
        .max_age(cookie::time::Duration::seconds(max_age))
        .http_only(true)
        .secure(true)
        .same_site(settings.same_site)
        .build();
    // The refresh cookie gets no domain, because no other host may see it.
    if name == REFRESH {
        cookie.set_path(&settings.refresh_path);
    } else if let Some(domain) = &settings.domain {
        cookie.set_domain(domain);
    }
    output.with_header(SET_COOKIE, &cookie.to_string())
}

/// The CORS headers for a request to `/authn/` from an origin in `cookies.origins`.
pub fn cors_headers<B>(authority: &Authority, request: &Request<B>) -> HeaderMap {
    let Some(origin) = request.headers().get(ORIGIN) else { return HeaderMap::new() };
    let is_allowed = request.uri().path().starts_with("/authn/")
        && origin.to_str().is_ok_and(|origin| authority.rules().cookies.origins.contains(origin));
    if !is_allowed {
        return HeaderMap::new();
    }
    HeaderMap::from_iter([
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone()),
        (header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true")),
        (
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            HeaderValue::from_static("content-type, authorization"),
        ),
        // `session.js` times its refreshes by the authority's clock.
        (header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("date")),
        (header::VARY, HeaderValue::from_static("origin")),
    ])
}

/// A browser says where a request comes from, in `Sec-Fetch-Site` or in `Origin`. A request with
/// neither header is not from a browser, so nobody can have made it send someone else's cookies.
pub fn is_cross_site(call: &Call) -> bool {
    let origin = call.header(ORIGIN.as_str());
    if origin.is_some_and(|origin| call.authority.rules().cookies.origins.contains(origin)) {
        return false;
    }
    if let Some(site) = call.header("sec-fetch-site") {
        return !matches!(site, "same-origin" | "none");
    }
    call.headers.contains_key(ORIGIN) && !origin.is_some_and(|origin| is_own_origin(call, origin))
}

/// Whether this is the origin of the authority's public URL, or has the request's own host.
fn is_own_origin(call: &Call, origin: &str) -> bool {
    let startup = &call.authority.startup;
    let public_url = url::Url::parse(startup.public_url.as_ref().unwrap_or(&startup.issuer));
    if public_url.is_ok_and(|url| url.origin().ascii_serialization() == origin) {
        return true;
    }
    origin.split_once("://").is_some_and(|(_, host)| Some(host) == call.header(HOST.as_str()))
}
