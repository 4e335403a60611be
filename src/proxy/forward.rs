//! The innermost service of the proxy. It sends a permitted request to the upstream, and turns the
//! upstream's response into the client's.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::upgrade::OnUpgrade;
use tower::Service;

use super::headers::{self, Upgrade};
use super::in_flight::{Direction, InFlightRequest, ResponseType};
use super::upstream::{Connector, Pool, UpstreamBody, Versions};
use super::{relay, websocket};
use crate::config::ProxyConfig;
use crate::gate::{Answer, DeniedRequest, Gate, IncomingRequest, Permitted, stack};
use crate::policy::denial::Denial;
use crate::server::{Handler, IncomingBody, OutgoingBody, Reply, RequestBody, Worker};

/// Makes one worker's handler for the proxy listener.
pub fn handler(
    config: &ProxyConfig,
    worker: &Arc<Worker>,
    gate: Arc<Gate>,
    connector: Arc<Connector>,
) -> Handler {
    let pool = Pool::new(worker, connector);
    let stack = stack(Forward(Arc::new(Proxy { worker: worker.clone(), pool, via: config.via })));
    Arc::new(move |request, peer| {
        let unreadable = request.body().guard.is_over_limit().then_some(Denial::TOO_MANY_STREAMS);
        stack.clone().call(IncomingRequest { gate: gate.clone(), peer, request, unreadable })
    })
}

#[derive(Clone)]
struct Forward(Arc<Proxy>);

struct Proxy {
    worker: Arc<Worker>,
    pool: Arc<Pool>,
    /// Whether forwarded requests get a `Via` header.
    via: bool,
}

/// Abandons a request if its future is dropped before the response, as when the client leaves.
struct AbandonOnDrop<'a>(Option<&'a InFlightRequest>);

impl Drop for AbandonOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(in_flight) = self.0 {
            in_flight.abandon();
        }
    }
}

impl Service<Permitted<RequestBody>> for Forward {
    type Response = Answer<OutgoingBody>;
    type Error = DeniedRequest;
    type Future = Reply<Answer<OutgoingBody>, DeniedRequest>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), DeniedRequest>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, Permitted { request, permit }: Permitted<RequestBody>) -> Self::Future {
        let proxy = self.0.clone();
        let (mut head, RequestBody { body, guard }) = request.into_parts();
        let prepared = headers::prepare_request(&mut head, &permit, guard.peer_address());
        let info = permit.into_info();
        let client_upgrade = match prepared {
            Ok(Upgrade::WebSocket) => head.extensions.remove::<OnUpgrade>(),
            Ok(Upgrade::None) => None,
            Err(denial) => return Reply::now(Err(DeniedRequest { denial, info })),
        };
        if proxy.via {
            headers::add_via(&mut head);
        }
        if headers::decrement_max_forwards(&mut head).is_break() {
            return Reply::now(Ok(Answer { response: last_hop_response(&head.method), info }));
        }
        if client_upgrade.is_some() {
            headers::add_websocket_upgrade(&mut head.headers);
        }

        let mut request = Box::new(Request::from_parts(head, UpstreamBody::Done));
        Reply::later(async move {
            let in_flight =
                InFlightRequest::start(&proxy.worker, info.clone(), request.version(), guard);
            *request.body_mut() = relay::request_body(body, &in_flight);
            let versions = if client_upgrade.is_some() { Versions::Http1 } else { Versions::Any };
            let mut sending = pin!(proxy.pool.send(request, versions, &in_flight));
            let response_or_cut = poll_fn(|context| {
                if in_flight.cut_reason().is_none()
                    && let Poll::Ready(result) = sending.as_mut().poll(context)
                {
                    return Poll::Ready(result);
                }
                in_flight.poll_cut(Direction::ToClient, context).map(|denial| Err(denial.clone()))
            });
            let mut unanswered = AbandonOnDrop(Some(&in_flight));
            let result = response_or_cut.await;
            unanswered.0.take();
            match result.and_then(|response| respond(response, client_upgrade, &in_flight)) {
                Ok(response) => Ok(Answer { response, info }),
                Err(denial) => Err(DeniedRequest { denial, info }),
            }
        })
    }
}

/// The gate's own response to an OPTIONS or TRACE request that must not be forwarded further.
fn last_hop_response(method: &Method) -> Response<OutgoingBody> {
    let mut response = Response::new(OutgoingBody::Done);
    // TRACE asks for an echo of the request, which would show its credentials to a script.
    if method == Method::TRACE {
        *response.status_mut() = StatusCode::NOT_IMPLEMENTED;
    }
    response
}

/// Turns the upstream's response into the client's. After a 101, this also starts the tunnel.
fn respond(
    response: Response<IncomingBody>,
    client_upgrade: Option<OnUpgrade>,
    in_flight: &Arc<InFlightRequest>,
) -> Result<Response<OutgoingBody>, Denial> {
    let (mut head, body) = response.into_parts();
    let is_switching = head.status == StatusCode::SWITCHING_PROTOCOLS;
    let upgrade = headers::prepare_response(&mut head.headers)?;
    head.version = Version::HTTP_11;
    in_flight.response_begins(if is_switching {
        ResponseType::TwoWay
    } else {
        type_of(&head.headers)
    });
    if !is_switching {
        return Ok(Response::from_parts(head, relay::response_body(body, in_flight)));
    }

    if upgrade == Upgrade::WebSocket
        && let Some(client) = client_upgrade
        && let Some(upstream) = head.extensions.remove::<OnUpgrade>()
    {
        headers::add_websocket_upgrade(&mut head.headers);
        in_flight.note_upgrade();
        tokio::spawn(websocket::tunnel(client, upstream, in_flight.clone()));
        return Ok(Response::from_parts(head, OutgoingBody::Done));
    }
    Err(Denial::UpstreamUnreachable("it switched to a protocol that was not asked for".into()))
}

fn type_of(headers: &HeaderMap) -> ResponseType {
    let content_type = headers.get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
    let starts_with = |prefix: &str| {
        let start = content_type.get(..prefix.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
    };
    if starts_with("application/grpc") || starts_with("application/connect+") {
        ResponseType::TwoWay
    } else if starts_with("text/event-stream") {
        ResponseType::Events
    } else {
        ResponseType::Finite
    }
}
