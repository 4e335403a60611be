//! The authority's HTTP API. `routes.rs` lists it; each other file holds the handlers of one part.

mod admin;
mod cookies;
mod input;
mod oauth;
mod output;
mod request;
mod router;
mod routes;
mod vault;

use std::sync::Arc;
use std::time::Duration;

use http::{Method, Request, Response};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use input::Input;
use output::Output;
use request::Call;
use router::{Handler as Serve, Matched};

use super::context::{RequestOrigin, TxMode};
use super::{Authority, Error, Result};
use crate::gate::FORWARDED_FOR;
use crate::policy::address::client_address;
use crate::policy::path::PathReadings;
use crate::server::{Handler, OutgoingBody, Peer, Reply, RequestBody, RequestId};
use crate::telemetry::TraceId;
use crate::telemetry::audit::{Event, RequestFields, loggable};

const MAX_BODY_BYTES: usize = 1 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

pub fn handler(authority: Arc<Authority>) -> Handler {
    Arc::new(move |request, peer| {
        let authority = authority.clone();
        Reply::later(async move { Ok(answer(authority, request, peer).await) })
    })
}

async fn answer(
    authority: Arc<Authority>,
    request: Request<RequestBody>,
    peer: Peer,
) -> Response<OutgoingBody> {
    let (id, method, target) =
        (RequestId::of(request.headers()).value(), request.method().clone(), request.uri().clone());
    let forwarded =
        request.headers().get_all(FORWARDED_FOR).into_iter().map(|line| line.as_bytes());
    let client = client_address(
        peer.address,
        forwarded,
        &authority.state.snapshot.load().rules.trusted_proxies,
    );
    let trace_id = TraceId::of(request.headers());
    let cors = cookies::allowed_origin(&authority, &request);
    let request_id = id.to_str().unwrap_or_default();
    let served = async {
        let client = client.ok_or_else(|| {
            Error::invalid("X-Forwarded-For holds something that is not an address")
        })?;
        let (path, readings) =
            (target.path().to_owned(), PathReadings::of(target.path()).map_err(Error::invalid)?);
        serve(
            &authority,
            request,
            RequestOrigin {
                id: request_id.into(),
                trace_id,
                client,
                method: method.clone(),
                path,
                readings,
            },
        )
        .await
    };
    let telemetry = &authority.state.telemetry;
    let mut response = served.await.unwrap_or_else(|error| {
        let (status, reason) = output::status_and_code(&error, target.path());
        if !matches!(error, Error::NotFound | Error::NoRoute(_)) {
            let event =
                Event::Refusal { status: status.as_u16(), reason, detail: &output::detail(&error) };
            let (method, path, client) = (
                loggable(method.as_str()),
                loggable(target.path()),
                client.unwrap_or(peer.address),
            );
            let about = RequestFields {
                request_id,
                trace_id,
                client,
                method,
                path,
                token: None,
                warrant: None,
            };
            telemetry.audit.record((authority.state.clock)(), &event, Some(about));
        }
        Output::refusal(&error, target.path()).into_response(request_id)
    });
    telemetry.metrics.authority_requests.with_label_values(&[response.status().as_str()]).inc();
    response.headers_mut().insert(RequestId::HEADER, id.clone());
    response.headers_mut().extend(cors);
    response
}

async fn serve(
    authority: &Arc<Authority>,
    request: Request<RequestBody>,
    origin: RequestOrigin,
) -> Result<Response<OutgoingBody>> {
    let (mut head, RequestBody { body, guard }) = request.into_parts();
    crate::server::move_authority_to_host(&mut head.uri, &mut head.headers);
    if head.method == Method::OPTIONS {
        return Ok(Output::empty().into_response(&origin.id));
    }
    let Matched { route, path, arguments, mount } = router::find(authority, &head).await?;
    let body = match tokio::time::timeout(
        BODY_TIMEOUT,
        Limited::new(body, MAX_BODY_BYTES).collect(),
    )
    .await
    {
        Ok(Ok(body)) => body.to_bytes(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => return Err(Error::TooLarge),
        _ => return Err(Error::invalid("the request's body is broken, or did not arrive in time")),
    };
    if head.headers.get("x-vault-wrap-ttl").is_some_and(|ttl| !ttl.is_empty()) {
        return Err(Error::invalid("response wrapping is not supported"));
    }
    let input = Input::parse(&head, if route.raw_body { &[] } else { &body })?;
    let (authority, origin, draining) = (authority.clone(), Arc::new(origin), guard.draining());
    let call = Arc::new(Call {
        authority,
        route,
        path,
        arguments,
        mount,
        headers: head.headers,
        body,
        input,
        origin,
        draining,
    });
    let mut output = match route.handler {
        Serve::Guarded(handle) => call.guarded(handle).await,
        Serve::Open(handle) => call.run(TxMode::Reading, handle).await,
        Serve::Async(handle) => handle(call.clone()).await,
    }?;
    if !route.raw_body && route.pattern.starts_with("v1/") {
        output = output.with_warnings(call.input.warning());
    }
    Ok(output.into_response(&call.origin.id))
}
