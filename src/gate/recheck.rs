//! Checks a request again while it is still open, so that a revocation also ends a stream.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::checks::{RequestCheck, TokenCheck};
use super::enforce;
use super::request_info::RequestInfo;
use crate::policy::denial::Denial;
use crate::telemetry::audit::Event;

#[derive(Clone, Copy, PartialEq)]
pub enum ResponseKind {
    /// A download, an upload or a long poll. It has an end, so it may outlast its token.
    Finite,
    /// A WebSocket, an event stream or a gRPC call.
    Stream,
}

impl RequestInfo {
    /// Runs the checks whose answer can have changed since the request was allowed. A `revoke`
    /// warrant intercepts the token here just as it would on a new request.
    pub fn recheck(&self, kind: ResponseKind) -> Result<(), Denial> {
        let Some(token) = &self.token else { return Ok(()) };
        let state = &self.gate.state;
        let snapshot = state.snapshot.load();
        let now = (state.clock)();

        for check in RequestCheck::ALL {
            match check {
                // The request's head has not changed, and an open request keeps its route.
                RequestCheck::ClientAddress | RequestCheck::Head | RequestCheck::Route => {}
                RequestCheck::Freshness => state.feed.check(Instant::now)?,
            }
        }

        // The signature is still good, but the token may have expired or lost its key.
        if kind == ResponseKind::Stream && self.findings.close_at_expiry {
            token.check_expiry(now)?;
        }
        snapshot.verifier.check_proof(token, now)?;

        // The response that triggers a warrant is itself delivered, provided that it has an end.
        let is_spared = kind == ResponseKind::Finite && self.triggered_warrant.load(Relaxed);
        let checker = self.token_checker(&snapshot, None, now);
        for check in TokenCheck::ALL {
            let applies = match check {
                // Whether expiry ends this request was decided above.
                TokenCheck::Retention => false,
                TokenCheck::Revocation => !is_spared,
                TokenCheck::Warrants => true,
                // The address, the token's claims and the route are the same as before.
                TokenCheck::Binding | TokenCheck::RouteAddress | TokenCheck::Access => false,
            };
            if !applies {
                continue;
            }
            let verdict = checker.run(check, |facts, matches| {
                if !is_spared {
                    state.response_counters.add_holds(&snapshot.warrants, facts, matches);
                }
            });
            verdict.inspect_err(|denial| enforce::record_interception(self, denial, now))?;
        }
        Ok(())
    }

    /// Records that the gate ended a response that had already begun.
    pub fn record_stream_closed(&self, denial: &Denial) {
        let reason = denial.code().name();
        let metrics = &self.gate.state.telemetry.metrics;
        metrics.streams_closed.with_label_values(&[reason]).inc();
        if let Some(warrant) = denial.warrant() {
            metrics.warrant_hit(warrant);
        }
        self.audit(&Event::StreamClosed { reason, detail: &denial.detail() }, denial.warrant());
    }
}
