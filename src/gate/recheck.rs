//! Asks again whether a request that is still open may go on.

use std::sync::atomic::Ordering::Relaxed;

use super::RequestInfo;
use super::checks::{revocation, warrants};
use crate::policy::denial::Denial;
use crate::telemetry::audit::Event;

#[derive(Clone, Copy, PartialEq)]
pub enum ResponseKind {
    /// Has an end, however slow: a download, an upload, a long poll. It may outlast its token.
    Finite,
    /// A WebSocket, an event stream or a gRPC call.
    Stream,
}

impl RequestInfo {
    /// A `revoke` warrant intercepts the token here just as it would on a new request.
    pub fn recheck(&self, kind: ResponseKind) -> Result<(), Denial> {
        let state = &self.gate.state;
        let (snapshot, now) = (state.snapshot.load(), (state.clock)());
        let Some((token, facts)) = self.token.as_ref().zip(self.facts(now)) else { return Ok(()) };
        if kind == ResponseKind::Stream && self.close_at_expiry {
            token.check_expiry(now)?;
        }
        state.feed.check(std::time::Instant::now)?;
        snapshot.verifier.check_key(token, now)?;
        let mut matches = snapshot.warrants.matching(&facts);
        // The response that trips a warrant is delivered, provided that it ends.
        if kind == ResponseKind::Stream || !self.tripped.load(Relaxed) {
            revocation::check_case(self, &snapshot, now)?;
            state.response_counters.add_holds(&snapshot.warrants, &facts, &mut matches);
        }
        warrants::enforce(self, &facts, &matches)
    }

    /// Records that the gate ended a response that had begun.
    pub fn closed(&self, denial: &Denial) {
        let (reason, metrics) = (denial.code().name(), &self.gate.state.telemetry.metrics);
        metrics.streams_closed.with_label_values(&[reason]).inc();
        denial.warrant().into_iter().for_each(|warrant| metrics.warrant_hit(warrant));
        self.audit(&Event::StreamClosed { reason, detail: &denial.detail() }, denial.warrant());
    }
}
