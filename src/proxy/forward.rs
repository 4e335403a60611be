//! The innermost service of the proxy: sends a cleared request to the upstream.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::header::CONTENT_TYPE;
use http::{HeaderMap, Method, Request, Response, StatusCode, Version};
use hyper::upgrade::OnUpgrade;
use tower::Service;

use super::in_flight::{Direction, InFlightRequest};
use super::upstream::{Connector, Pool};
use super::{headers, websocket};
use crate::gate::{Answer, DeniedRequest, Gate, IncomingRequest, Permitted, ResponseKind, stack};
use crate::policy::denial::Denial;
use crate::server::Reply;
use crate::server::accept::{Handler, Worker};
use crate::server::body::{OutgoingBody, RequestBody};

/// One worker's handler for the proxy listener.
pub fn handler(
    worker: &Arc<Worker>,
    gate: Arc<Gate>,
    connector: Arc<Connector>,
    via: bool,
) -> Handler {
    let upstream = Upstream { worker: worker.clone(), pool: Pool::new(worker, connector), via };
    let stack = stack(Forward(Arc::new(upstream)));
    Arc::new(move |request, peer| {
        stack.clone().call(IncomingRequest { gate: gate.clone(), peer, request, unreadable: None })
    })
}

#[derive(Clone)]
struct Forward(Arc<Upstream>);

struct Upstream {
    worker: Arc<Worker>,
    pool: Arc<Pool>,
    via: bool,
}

impl Service<Permitted<RequestBody>> for Forward {
    type Response = Answer<OutgoingBody>;
    type Error = DeniedRequest;
    type Future = Reply<Answer<OutgoingBody>, DeniedRequest>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), DeniedRequest>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, Permitted { request, permit }: Permitted<RequestBody>) -> Self::Future {
        let (mut head, RequestBody { body, guard }) = request.into_parts();

        let prepared =
            headers::prepare_request(&mut head, &permit, guard.peer_address(), self.0.via);
        let (upstream, info) = (self.0.clone(), permit.into_info());
        let upgrade = match prepared {
            Ok(websocket) => websocket.then(|| head.extensions.remove::<OnUpgrade>()).flatten(),
            Err(denial) => return Reply::now(Err(DeniedRequest { denial, info })),
        };
        if headers::is_last_hop(&mut head) {
            let mut response = Response::new(OutgoingBody::Done);
            // An echo of the request would show its credentials to a script.
            if head.method == Method::TRACE {
                *response.status_mut() = StatusCode::NOT_IMPLEMENTED;
            }
            return Reply::now(Ok(Answer { response, info }));
        }
        if upgrade.is_some() {
            headers::add_websocket_upgrade(&mut head.headers);
        }
        let mut request = Box::new(Request::from_parts(head, OutgoingBody::Done));
        Reply::later(async move {
            let in_flight = InFlightRequest::start(
                upstream.worker.clone(),
                info.clone(),
                request.version(),
                guard,
            );
            *request.body_mut() = OutgoingBody::relay(body, &in_flight, Direction::ToUpstream);
            let mut sent = pin!(upstream.pool.send(request, upgrade.is_some(), &in_flight));
            let answered = poll_fn(|context| {
                match in_flight.cut().is_none().then(|| sent.as_mut().poll(context)) {
                    Some(Poll::Ready(answered)) => Poll::Ready(answered),
                    _ => in_flight
                        .poll_cut(Direction::ToClient, context)
                        .map(|denial| Err(denial.clone())),
                }
            });
            match answered.await.and_then(|response| relay(response, upgrade, &in_flight)) {
                Ok(response) => Ok(Answer { response, info }),
                Err(denial) => Err(DeniedRequest { denial, info }),
            }
        })
    }
}

fn relay(
    response: Response<hyper::body::Incoming>,
    upgrade: Option<OnUpgrade>,
    in_flight: &Arc<InFlightRequest>,
) -> Result<Response<OutgoingBody>, Denial> {
    let (mut head, body) = response.into_parts();
    let switching = head.status == StatusCode::SWITCHING_PROTOCOLS;
    let agreed = headers::prepare_response(&mut head.headers)?;
    head.version = Version::HTTP_11;
    in_flight.answer(if switching || is_stream(&head.headers) {
        ResponseKind::Stream
    } else {
        ResponseKind::Finite
    });
    if !switching {
        return Ok(Response::from_parts(
            head,
            OutgoingBody::relay(body, in_flight, Direction::ToClient),
        ));
    }
    let (Some(client), Some(upstream), true) = (upgrade, head.extensions.remove(), agreed) else {
        return Err(Denial::UpstreamUnreachable(
            "it switched to a protocol that was not asked for".into(),
        ));
    };
    headers::add_websocket_upgrade(&mut head.headers);
    tokio::spawn(websocket::tunnel(client, upstream, in_flight.clone()));
    Ok(Response::from_parts(head, OutgoingBody::Done))
}

fn is_stream(headers: &HeaderMap) -> bool {
    let content_type = headers.get(CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
    let is = |kind: &str| {
        content_type
            .get(..kind.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(kind.as_bytes()))
    };
    ["text/event-stream", "application/grpc", "application/connect+"].into_iter().any(is)
}
