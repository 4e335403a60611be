//! Files that are built into the binary: the console, the browser module and the OpenAPI document.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_SECURITY_POLICY, LOCATION, REFERRER_POLICY};
use http::{HeaderName, StatusCode};

use crate::authority::api::{Call, Output};
use crate::authority::{Error, Result};

/// With no Trusted Types policy allowed, the browser itself refuses to turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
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

pub async fn console(call: Arc<Call>) -> Result<Output> {
    let name = match call.argument(0) {
        "" if call.origin.path.ends_with('/') => "index.html",
        // Relative, like every address in the console, so that it works under a proxy's prefix.
        "" => {
            return Ok(Output::empty().with_status(StatusCode::FOUND).with_header(LOCATION, "ui/"));
        }
        name => name,
    };
    let (_, text) = CONSOLE.iter().find(|(known, _)| *known == name).ok_or(Error::NotFound)?;
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => SCRIPT,
    };
    Ok(file(kind, text)
        .with_header(CONTENT_SECURITY_POLICY, POLICY)
        .with_header(REFERRER_POLICY, "no-referrer")
        .with_header(HeaderName::from_static("cross-origin-opener-policy"), "same-origin"))
}

pub async fn browser_module(_: Arc<Call>) -> Result<Output> {
    Ok(file(SCRIPT, include_str!("../../browser/session.js")))
}

pub async fn openapi(_: Arc<Call>) -> Result<Output> {
    Ok(file("application/yaml", include_str!("../openapi.yaml")))
}

fn file(kind: &'static str, text: &'static str) -> Output {
    Output::raw(kind, Bytes::from_static(text.as_bytes()))
}
