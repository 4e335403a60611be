//! Listeners that only decide, for a proxy that does the forwarding.
//!
//! Each protocol rebuilds the original request from what its proxy sends, puts that through the
//! same stack as the reverse proxy, and says the result in that proxy's terms.

mod approve;
mod envoy;
mod envoy_messages;
mod grpc;
mod original;

use std::sync::Arc;

use approve::Approve;
use bytes::Bytes;
use http::{Request, Response};

use crate::config::{CheckListener, Protocol};
use crate::gate::{Gate, IncomingRequest};
use crate::server::accept::Handler;
use crate::server::body::OutgoingBody;
use crate::server::ops::Ops;
use crate::server::{Peer, Reply};

/// A request that a proxy asks about, or why it could not be made out.
type Original = Result<Request<()>, &'static str>;

type Decided = Reply<Response<Bytes>, std::convert::Infallible>;

/// One worker's handler for a check listener.
pub fn handler(listener: &CheckListener, gate: Arc<Gate>, ops: &Arc<Ops>) -> Handler {
    let stack = crate::gate::stack(Approve);
    let decide = move |original: Original, peer: Peer| -> Decided {
        let unreadable = original.as_ref().err().copied();
        let incoming = IncomingRequest {
            gate: gate.clone(),
            peer,
            request: original.unwrap_or_default(),
            unreadable,
        };
        tower::Service::call(&mut stack.clone(), incoming)
    };
    let (state, prefix) = (ops.state.clone(), listener.path_prefix.clone());
    let read: Box<dyn Fn(Request<()>) -> Original + Send + Sync> = match listener.protocol {
        Protocol::EnvoyGrpc => return grpc::handler(decide, ops.clone()),
        Protocol::EnvoyHttp => Box::new(move |check| original::envoy(check, &prefix)),
        Protocol::Nginx => {
            Box::new(move |check| original::nginx(check, &state.snapshot.load().rules.routes))
        }
        Protocol::ForwardAuth => Box::new(original::forward_auth),
    };
    Arc::new(move |check, peer| {
        decide(read(check.map(drop)), peer)
            .then(|answer| Reply::now(answer.map(|answer| answer.map(OutgoingBody::from))))
    })
}
