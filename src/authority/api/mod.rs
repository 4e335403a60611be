//! The authority's HTTP API.
//!
//! `routes.rs` lists every route with its access rule and its handler. The handlers are in
//! `vault/`, `oauth/` and `admin/`. This file reads a request, hands it to the router, and turns an
//! error into a reply and an audit line.
//!
//! To add a route, write its types in `api_types/`, its handler in one of those three folders, one
//! line in `routes.rs`, and its path in `openapi.yaml`.

mod access;
mod admin;
mod cookies;
mod input;
mod oauth;
mod openapi;
mod output;
mod request;
mod route;
mod router;
mod routes;
mod vault;

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{Method, Request, Response};
use input::Input;
use output::Output;
use request::{ApiRequest, Call};
use router::Matched;

use super::context::RequestOrigin;
use super::{Authority, Error, Result};
use crate::gate::FORWARDED_FOR;
use crate::policy::address::client_address;
use crate::policy::path::PathReadings;
use crate::server::{
    Handler, KeptBytes, OutgoingBody, Peer, ReadError, Reply, RequestBody, RequestId,
};
use crate::telemetry::TraceId;
use crate::telemetry::audit::{Event, RequestFields, loggable};

const MAX_BODY_BYTES: usize = 1 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

pub fn handler(authority: Arc<Authority>) -> Handler {
    Arc::new(move |request, peer| {
        let authority = authority.clone();
        Reply::later(async move { Ok(respond(authority, request, peer).await) })
    })
}

async fn respond(
    authority: Arc<Authority>,
    request: Request<RequestBody>,
    peer: Peer,
) -> Response<OutgoingBody> {
    let state = &authority.state;
    let id_header = RequestId::of(request.headers()).value();
    let request_id = id_header.to_str().unwrap_or_default();
    let trace_id = TraceId::of(request.headers());
    let method = request.method().clone();
    let uri = request.uri().clone();
    let path = uri.path();
    let forwarded = request.headers().get_all(FORWARDED_FOR).iter().map(|line| line.as_bytes());
    let client =
        client_address(peer.address, forwarded, &state.snapshot.load().rules.trusted_proxies);
    let cors_headers = cookies::cors_headers(&authority, &request);

    let served = async {
        let client = client.ok_or_else(|| {
            Error::invalid("X-Forwarded-For holds something that is not an address")
        })?;
        let origin = RequestOrigin {
            id: request_id.into(),
            trace_id,
            client,
            method: method.clone(),
            path: path.to_owned(),
            readings: PathReadings::of(path).map_err(Error::invalid)?,
        };
        serve(&authority, request, origin).await
    };
    let output = served.await.unwrap_or_else(|error| {
        let fields = RequestFields {
            request_id,
            trace_id,
            client: client.unwrap_or(peer.address),
            method: loggable(method.as_str()),
            path: loggable(path),
            token: None,
            warrant: None,
        };
        audit_refusal(&authority, &error, path, fields);
        Output::refusal(&error, path)
    });

    let mut response = output.into_response(request_id);
    let requests = &state.telemetry.metrics.authority_requests;
    requests.with_label_values(&[response.status().as_str()]).inc();
    response.headers_mut().insert(RequestId::HEADER, id_header.clone());
    response.headers_mut().extend(cors_headers);
    response
}

/// Writes the audit line of a refusal. A 404 has none.
fn audit_refusal(authority: &Authority, error: &Error, path: &str, fields: RequestFields<'_>) {
    if matches!(error, Error::NotFound | Error::NoRoute(_)) {
        return;
    }
    let (status, reason) = output::status_and_code(error, path);
    let detail = output::audit_detail(error);
    let event = Event::Refusal { status: status.as_u16(), reason, detail: &detail };
    let state = &authority.state;
    state.telemetry.audit.record((state.clock)(), &event, Some(fields));
}

async fn serve(
    authority: &Arc<Authority>,
    request: Request<RequestBody>,
    origin: RequestOrigin,
) -> Result<Output> {
    let received_at = Instant::now();
    let (mut head, RequestBody { body, guard }) = request.into_parts();
    if guard.is_over_limit() {
        return Err(Error::Overloaded);
    }
    crate::server::move_authority_to_host(&mut head.uri, &mut head.headers);
    if head.method == Method::OPTIONS {
        return Ok(Output::empty());
    }
    let Matched { route, path, arguments, mount } = router::find(authority, &head).await?;
    let body = KeptBytes::new(guard.share()).read(body, MAX_BODY_BYTES, BODY_TIMEOUT).await?;
    if head.headers.get("x-vault-wrap-ttl").is_some_and(|ttl| !ttl.is_empty()) {
        return Err(Error::invalid("response wrapping is not supported"));
    }
    let input = Input::parse(&head, if route.raw_body { &[] } else { &body })?;
    let request = ApiRequest {
        pattern: route.pattern,
        path,
        arguments,
        mount,
        headers: head.headers,
        body,
        input,
        origin: Arc::new(origin),
        draining: guard.draining(),
        received_at,
    };
    let call = Arc::new(Call::new(authority.clone(), request));
    let output = router::dispatch(route, &call).await?;
    if !route.raw_body && route.pattern.starts_with("v1/") {
        return Ok(output.with_warnings(call.input.unread_warning()));
    }
    Ok(output)
}

impl From<ReadError> for Error {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::TooLarge => Self::TooLarge,
            ReadError::TooSlow => Self::TooSlow,
            ReadError::Broken => Self::invalid("the request's body is broken"),
            ReadError::Overloaded => Self::Overloaded,
        }
    }
}
