//! The checks that stand on every request, as tower layers. Start at `stack.rs`.

mod checks;
mod context;
pub mod credentials;
pub mod explain;
mod layers;
mod recheck;
mod refusal;
mod stack;

use std::sync::Arc;

pub use checks::address::FORWARDED_FOR;
pub use context::{IncomingRequest, RequestInfo};
pub use layers::permit::{Permit, Permitted};
pub use layers::step::{Answer, Inner};
pub use recheck::ResponseKind;
pub use refusal::{DeniedRequest, grpc_status, grpc_trailers, is_grpc, oauth_description, status};
pub use stack::stack;

use crate::state::State;
use crate::telemetry::Traffic;

/// One worker's view of the shared state for one listener, with counters of its own.
pub struct Gate {
    pub state: Arc<State>,
    pub mode: Mode,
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
    pub fn new(state: Arc<State>, mode: Mode) -> Arc<Self> {
        Arc::new(Self { traffic: state.telemetry.metrics.traffic(), state, mode })
    }
}
