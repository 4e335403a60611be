//! What a gate does when a warrant matches: it counts the hit, logs it, and intercepts the token.

use std::sync::atomic::Ordering::Relaxed;

use super::request_info::RequestInfo;
use crate::policy::denial::Denial;
use crate::policy::revocation::{AddOutcome, Interception, RevocationSource};
use crate::policy::time::Time;
use crate::policy::warrant::{Action, Facts, Matches, Warrant};
use crate::telemetry::audit::Event;

/// Counts the warrants that match a request. Only a `log` warrant gets an audit line here, because
/// the other actions refuse the request, and the refusal has a line of its own.
pub fn count_hits(info: &RequestInfo, matches: &Matches<'_>) {
    count_and_log(info, matches, Action::Log);
}

/// Puts the token on the revocation list, if `denial` calls for that.
pub fn record_interception(info: &RequestInfo, denial: &Denial, now: Time) {
    let Some(identity) = info.identity() else { return };
    let journal = &info.gate.state.journal;
    if let Some(warrant) = denial.warrant()
        && warrant.revokes()
    {
        intercept(info, warrant, now);
    } else if matches!(denial, Denial::Revoked(RevocationSource::Intercepted))
        && journal.list().is_outlived_by(identity)
    {
        // An issuer that reuses a `jti` may have made a token that outlives the entry, so the entry
        // is extended. The store keeps the name of the first warrant.
        journal.add(Interception::new(identity, "", now));
    }
}

/// Counts a response's status towards the warrants that watch responses. Returns whether one of
/// them has now revoked the token.
pub fn observe_response(info: &RequestInfo, status: u16) -> bool {
    let state = &info.gate.state;
    let warrants = &state.snapshot.load().warrants;
    if !warrants.watches_responses() {
        return false;
    }
    let Some(identity) = info.identity() else { return false };
    let facts = Facts { identity, request: info.request(), now: (state.clock)() };
    let triggered = state.response_counters.count(warrants, &facts, status);
    // The response is still delivered, so a `deny` warrant has no refusal to be logged with.
    count_and_log(info, &triggered, Action::Deny);
    let Some(warrant) = triggered.enforced() else { return false };
    info.triggered_warrant.store(true, Relaxed);
    if warrant.revokes() {
        intercept(info, warrant, facts.now);
    }
    warrant.revokes()
}

fn count_and_log(info: &RequestInfo, matches: &Matches<'_>, strongest_logged: Action) {
    for warrant in matches.iter() {
        info.gate.state.telemetry.metrics.warrant_hit(warrant);
        if warrant.action <= strongest_logged {
            info.audit(&Event::WarrantHit, Some(warrant));
        }
    }
}

/// If the list is full, the warrant still refuses the token for as long as it is in force.
fn intercept(info: &RequestInfo, warrant: &Warrant, now: Time) {
    let Some(identity) = info.identity() else { return };
    let state = &info.gate.state;
    if state.journal.add(Interception::new(identity, &warrant.id, now)) == AddOutcome::Added {
        state.telemetry.metrics.interceptions.inc();
        info.audit(&Event::Interception, Some(warrant));
    }
}
