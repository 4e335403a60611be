//! Serves the files that are built into the binary: the console, the browser module and the OpenAPI
//! document.

use http::header::{CONTENT_SECURITY_POLICY, LOCATION, REFERRER_POLICY};
use http::{HeaderName, StatusCode};

use crate::authority::api::{ApiRequest, Output, openapi};
use crate::authority::{Error, Result};

/// This allows no Trusted Types policy, so the browser itself refuses to turn text into markup.
const CONSOLE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! files {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("../../console/", $name)))),*] };
}

const CONSOLE: &[(&str, &str)] = files![
    "index.html",
    "icon.svg",
    "base.css",
    "views.css",
    "main.js",
    "api.js",
    "chart.js",
    "dom.js",
    "enforcement.js",
    "format.js",
    "sentence.js",
    "widgets.js",
    "views/access.js",
    "views/areas.js",
    "views/conditions.js",
    "views/events.js",
    "views/explain.js",
    "views/incident.js",
    "views/keys.js",
    "views/new-warrant.js",
    "views/overview.js",
    "views/sign-in.js",
    "views/warrants.js",
];

pub fn console(request: &ApiRequest) -> Result<Output> {
    let name = match request.argument(0) {
        "" if request.origin.path.ends_with('/') => "index.html",
        // Like every address in the console, this one is relative, so it works under a proxy's prefix.
        "" => {
            return Ok(Output::empty().with_status(StatusCode::FOUND).with_header(LOCATION, "ui/"));
        }
        name => name,
    };
    let (_, text) = CONSOLE.iter().find(|(known, _)| *known == name).ok_or(Error::NotFound)?;
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => SCRIPT,
    };
    Ok(Output::file(content_type, text)
        .with_header(CONTENT_SECURITY_POLICY, CONSOLE_POLICY)
        .with_header(REFERRER_POLICY, "no-referrer")
        .with_header(HeaderName::from_static("cross-origin-opener-policy"), "same-origin"))
}

pub fn browser_module(_: &ApiRequest) -> Result<Output> {
    Ok(Output::file(SCRIPT, include_str!("../../browser/session.js")))
}

pub fn openapi(_: &ApiRequest) -> Result<Output> {
    Ok(Output::file("application/yaml", &openapi::DOCUMENT))
}
