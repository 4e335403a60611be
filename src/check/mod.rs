//! Answers a proxy that asks the gate about each request, and does the forwarding itself.
//!
//! Each protocol rebuilds the original request from the check that its proxy sends. That request
//! goes through the same stack as in the reverse proxy, and the answer uses the proxy's terms.

mod approve;
mod decider;
mod envoy;
mod envoy_messages;
mod grpc;
mod original;

use std::sync::Arc;

use http::Request;

use self::decider::Decider;
use self::original::OriginalRequest;
use crate::config::{CheckListener, Protocol};
use crate::gate::Gate;
use crate::policy::denial::Denial;
use crate::server::{Handler, Ops, OutgoingBody, Reply};

/// Makes one worker's handler for a check listener.
pub(crate) fn handler(listener: &CheckListener, gate: Arc<Gate>, ops: &Arc<Ops>) -> Handler {
    let state = gate.state.clone();
    let decider = decider::new(gate);
    match listener.protocol {
        Protocol::EnvoyGrpc => grpc::handler(decider, ops.clone()),
        Protocol::EnvoyHttp => {
            let prefix = listener.path_prefix.clone();
            http_handler(decider, move |check| original::from_envoy_http(check, &prefix))
        }
        Protocol::Nginx => http_handler(decider, move |check| {
            original::from_nginx(check, &state.snapshot.load().rules.routes)
        }),
        Protocol::ForwardAuth => http_handler(decider, original::from_forward_auth),
    }
}

/// The handler for a protocol whose check is a plain HTTP request. The check's body is ignored.
fn http_handler(
    decider: impl Decider,
    read_original: impl Fn(Request<()>) -> OriginalRequest + Send + Sync + 'static,
) -> Handler {
    Arc::new(move |check, peer| {
        let original = if check.body().guard.is_over_limit() {
            Err(Denial::TOO_MANY_STREAMS)
        } else {
            read_original(check.map(|_body| ())).map_err(Denial::RequestMalformed)
        };
        let decision = decider.decide(original, peer);
        decision.then(|Ok(response)| Reply::now(Ok(response.map(OutgoingBody::from))))
    })
}
