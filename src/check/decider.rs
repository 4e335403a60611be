//! Puts the original request through the gate's stack.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use tower::Service;

use super::approve::Approve;
use crate::gate::{Gate, IncomingRequest, stack};
use crate::policy::denial::Denial;
use crate::server::{Peer, Reply};

/// A 200 with the identity headers, or a refusal.
pub type Decision = Reply<Response<Bytes>, Infallible>;

/// Gives a name to the stack of a check listener, whose type cannot be written out.
pub trait Decider: Send + Sync + 'static {
    fn decide(&self, original: Result<Request<()>, Denial>, peer: Peer) -> Decision;
}

struct GateDecider<S> {
    gate: Arc<Gate>,
    stack: S,
}

pub fn new(gate: Arc<Gate>) -> impl Decider {
    GateDecider { gate, stack: stack(Approve) }
}

impl<S> Decider for GateDecider<S>
where
    S: Service<IncomingRequest<()>, Future = Decision> + Clone + Send + Sync + 'static,
{
    fn decide(&self, original: Result<Request<()>, Denial>, peer: Peer) -> Decision {
        // An unreadable check goes through the stack too, which refuses, logs and counts it.
        let (request, unreadable) = match original {
            Ok(request) => (request, None),
            Err(denial) => (Request::default(), Some(denial)),
        };
        let gate = self.gate.clone();
        self.stack.clone().call(IncomingRequest { gate, peer, request, unreadable })
    }
}
