//! The innermost service of the proxy: sends a cleared request to the upstream.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::header::CONTENT_TYPE;
use http::{HeaderMap, Method, Request, Response, StatusCode, Version};
use hyper::upgrade::OnUpgrade;
use tower::Service;

use super::in_flight::{Direction, Flow};
use super::upstream::{Connector, Pool};
use super::{headers, websocket};
use crate::gate::{Answer, Arrival, Cleared, Exchange, Gate, Mode, Refusal, stack};
use crate::policy::denial::Denial;
use crate::server::Reply;
use crate::server::accept::{Handler, Worker};
use crate::server::body::{Inbound, Outbound};
use crate::state::State;

/// One worker's handler for the proxy listener.
pub fn handler(
    worker: &Arc<Worker>,
    state: &Arc<State>,
    connector: Arc<Connector>,
    via: bool,
) -> Handler {
    let upstream = Upstream { worker: worker.clone(), pool: Pool::new(worker, connector), via };
    let (gate, stack) = (Gate::new(state.clone(), Mode::Proxy), stack(Forward(Arc::new(upstream))));
    Arc::new(move |request, peer| {
        stack.clone().call(Arrival { gate: gate.clone(), peer, request, unreadable: None })
    })
}

#[derive(Clone)]
struct Forward(Arc<Upstream>);

struct Upstream {
    worker: Arc<Worker>,
    pool: Arc<Pool>,
    via: bool,
}

impl Service<Cleared<Inbound>> for Forward {
    type Response = Answer<Outbound>;
    type Error = Refusal;
    type Future = Reply<Answer<Outbound>, Refusal>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, Cleared { request, pass }: Cleared<Inbound>) -> Self::Future {
        let (mut head, Inbound { body, busy }) = request.into_parts();

        let prepared = headers::prepare_request(&mut head, &pass, busy.peer_address(), self.0.via);
        let (upstream, case) = (self.0.clone(), pass.into_case());
        let upgrade = match prepared {
            Ok(websocket) => websocket.then(|| head.extensions.remove::<OnUpgrade>()).flatten(),
            Err(denial) => return Reply::now(Err(Refusal { denial, case })),
        };
        if headers::is_last_hop(&mut head) {
            let mut response = Response::new(Outbound::Done);
            // An echo of the request would show its credentials to a script.
            if head.method == Method::TRACE {
                *response.status_mut() = StatusCode::NOT_IMPLEMENTED;
            }
            return Reply::now(Ok(Answer { response, case }));
        }
        if upgrade.is_some() {
            headers::add_websocket_upgrade(&mut head.headers);
        }
        let mut request = Box::new(Request::from_parts(head, Outbound::Done));
        Reply::later(async move {
            let flow = Flow::start(upstream.worker.clone(), case.clone(), request.version(), busy);
            *request.body_mut() = Outbound::relay(body, &flow, Direction::ToUpstream);
            let mut sent = pin!(upstream.pool.send(request, upgrade.is_some(), &flow));
            let answered = poll_fn(|context| {
                match flow.cut().is_none().then(|| sent.as_mut().poll(context)) {
                    Some(Poll::Ready(answered)) => Poll::Ready(answered),
                    _ => flow
                        .poll_cut(Direction::ToClient, context)
                        .map(|denial| Err(denial.clone())),
                }
            });
            match answered.await.and_then(|response| relay(response, upgrade, &flow)) {
                Ok(response) => Ok(Answer { response, case }),
                Err(denial) => Err(Refusal { denial, case }),
            }
        })
    }
}

fn relay(
    response: Response<hyper::body::Incoming>,
    upgrade: Option<OnUpgrade>,
    flow: &Arc<Flow>,
) -> Result<Response<Outbound>, Denial> {
    let (mut head, body) = response.into_parts();
    let switching = head.status == StatusCode::SWITCHING_PROTOCOLS;
    let agreed = headers::prepare_response(&mut head.headers)?;
    head.version = Version::HTTP_11;
    flow.answer(if switching || is_stream(&head.headers) {
        Exchange::Stream
    } else {
        Exchange::Finite
    });
    if !switching {
        return Ok(Response::from_parts(head, Outbound::relay(body, flow, Direction::ToClient)));
    }
    let (Some(client), Some(upstream), true) = (upgrade, head.extensions.remove(), agreed) else {
        return Err(Denial::UpstreamUnreachable(
            "it switched to a protocol that was not asked for".into(),
        ));
    };
    headers::add_websocket_upgrade(&mut head.headers);
    tokio::spawn(websocket::tunnel(client, upstream, flow.clone()));
    Ok(Response::from_parts(head, Outbound::Done))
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
