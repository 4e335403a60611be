//! Decides each request. `checks/` lists the checks and their order, and `stack.rs` runs them as
//! tower layers. `recheck.rs` and `explain.rs` run the same list for open streams and for operators.

pub mod checks;
mod context;
pub mod credentials;
mod enforce;
pub mod explain;
mod grpc;
mod layers;
mod recheck;
mod refusal;
mod request_info;
mod stack;

use std::sync::Arc;

pub use checks::FORWARDED_FOR;
pub use context::IncomingRequest;
pub use grpc::{grpc_status, is_grpc};
pub use layers::permit::{Permit, Permitted};
pub use layers::{Answer, Inner};
pub use recheck::ResponseKind;
pub use refusal::{grpc_trailers, oauth_description, status};
pub use request_info::{DeniedRequest, RequestInfo};
pub use stack::stack;

use crate::config::Protocol;
use crate::feed::TokenResolver;
use crate::state::State;
use crate::telemetry::Traffic;

/// One worker's view of the shared state for one listener. It has counters of its own, so that
/// workers never write to the same memory.
pub struct Gate {
    pub state: Arc<State>,
    pub mode: Mode,
    /// `None` if the gate has no authority.
    resolver: Option<Arc<TokenResolver>>,
    traffic: Arc<Traffic>,
}

/// Who forwards a request once it is allowed.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// The gate itself.
    Proxy,
    Envoy,
    Nginx,
    ForwardAuth,
}

impl Gate {
    pub fn new(state: Arc<State>, resolver: Option<Arc<TokenResolver>>, mode: Mode) -> Arc<Self> {
        let traffic = state.telemetry.metrics.traffic();
        Arc::new(Self { state, mode, resolver, traffic })
    }
}

impl From<Protocol> for Mode {
    fn from(protocol: Protocol) -> Self {
        match protocol {
            Protocol::EnvoyGrpc | Protocol::EnvoyHttp => Self::Envoy,
            Protocol::Nginx => Self::Nginx,
            Protocol::ForwardAuth => Self::ForwardAuth,
        }
    }
}
