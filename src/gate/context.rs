//! A request on its way through the stack.

use std::sync::Arc;

use arc_swap::Guard;

use super::checks::{RequestCheck, RequestChecker, TokenCheck};
use super::request_info::{DeniedRequest, RequestInfo};
use super::{Gate, enforce};
use crate::policy::denial::Denial;
use crate::policy::time::Time;
use crate::server::{Peer, Reply};
use crate::state::Snapshot;
use crate::telemetry::Outcome;

/// What a listener hands to the stack.
pub struct IncomingRequest<B> {
    pub gate: Arc<Gate>,
    pub peer: Peer,
    pub request: http::Request<B>,
    /// Why the request is refused unread: a proxy's check is broken, or the gate is full. The stack
    /// refuses such a request, so that it is logged and counted like any other.
    pub unreadable: Option<Denial>,
}

/// What the layers work on. The snapshot and the time stay the same from one check to the next,
/// unless verification has to wait; see [`Self::catch_up`].
pub struct CheckContext<B> {
    pub(super) request: http::Request<B>,
    pub(super) info: RequestInfo,
    pub(super) snapshot: Guard<Arc<Snapshot>>,
    pub(super) now: Time,
    unreadable: Option<Denial>,
}

impl<B> CheckContext<B> {
    /// The context is boxed, so that passing it from layer to layer moves only a pointer.
    pub(super) fn new(incoming: IncomingRequest<B>) -> Box<Self> {
        let IncomingRequest { gate, peer, request, unreadable } = incoming;
        let snapshot = gate.state.snapshot.load();
        let now = (gate.state.clock)();
        let info = RequestInfo::new(gate, peer, &request);
        Box::new(Self { request, info, snapshot, now, unreadable })
    }

    pub(super) fn run_request_checks(&mut self, checks: &[RequestCheck]) -> Result<(), Denial> {
        let RequestInfo { gate, peer, findings, .. } = &mut self.info;
        let checker = RequestChecker {
            request: &self.request,
            unreadable: self.unreadable.as_ref(),
            peer: peer.address,
            mode: gate.mode,
            snapshot: &self.snapshot,
            feed: &gate.state.feed,
        };
        checks.iter().try_for_each(|&check| checker.run(check, findings))
    }

    pub(super) fn run_token_checks(&self, checks: &[TokenCheck]) -> Result<(), Denial> {
        let Self { info, snapshot, now, .. } = self;
        let route = info.findings.route.and_then(|position| snapshot.rules.routes.get(position));
        let mut checker = info.token_checker(snapshot, route, *now);
        // A later request may have spent the last use, and so ended the lease. That does not take
        // back the use that the authority has just granted.
        if info.token.as_ref().is_some_and(|token| token.is_counted_use()) {
            checker.lease = None;
        }
        let verdict = checks.iter().try_for_each(|&check| {
            checker.run(check, |facts, matches| {
                enforce::count_hits(info, matches);
                info.gate.state.response_counters.add_holds(&snapshot.warrants, facts, matches);
            })
        });
        verdict.inspect_err(|denial| enforce::record_interception(info, denial, *now))
    }

    /// After a wait, moves to the current time and snapshot. If the routes have changed, the old
    /// snapshot stays, because this request's route was chosen from it.
    pub(super) fn catch_up(&mut self) {
        let state = &self.info.gate.state;
        let current = state.snapshot.load();
        if current.rules.routes == self.snapshot.rules.routes {
            self.snapshot = current;
        }
        self.now = (state.clock)();
    }

    pub(super) fn refuse<T>(self, denial: Denial) -> Reply<T, DeniedRequest> {
        self.info.count_decision(Outcome::Refused(denial.code()));
        Reply::now(Err(DeniedRequest { denial, info: Arc::new(self.info) }))
    }
}
