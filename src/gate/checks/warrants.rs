//! Layer: does a warrant catch this request, or its response?

use std::sync::atomic::Ordering::Relaxed;

use crate::gate::RequestInfo;
use crate::gate::context::CheckContext;
use crate::policy::denial::Denial;
use crate::policy::revocation::{Added, Interception};
use crate::policy::warrant::{Action, Facts, Matches, Warrant};
use crate::telemetry::audit::Event;

pub fn check<B>(visit: &mut CheckContext<B>) -> Result<(), Denial> {
    let CheckContext { info, snapshot, now, .. } = &*visit;
    let Some(facts) = info.facts(*now) else { return Ok(()) };
    let mut matches = snapshot.warrants.matching(&facts);
    count_hits(info, &matches, Action::Log);
    info.gate.state.response_counters.add_holds(&snapshot.warrants, &facts, &mut matches);
    enforce(info, &facts, &matches)
}

/// Shows response warrants the status. Returns whether the token is now revoked.
pub(crate) fn observe(info: &RequestInfo, status: u16) -> bool {
    let state = &info.gate.state;
    let index = &state.snapshot.load().warrants;
    let Some(facts) = index.watches_responses().then(|| info.facts((state.clock)())).flatten()
    else {
        return false;
    };
    let tripped = state.response_counters.count(index, &facts, status);
    count_hits(info, &tripped, Action::Deny);
    info.tripped.store(tripped.enforced().is_some(), Relaxed);
    enforce(info, &facts, &tripped)
        .is_err_and(|denial| denial.warrant().is_some_and(Warrant::revokes))
}

/// Applies the strongest action among the matches.
pub(crate) fn enforce(
    info: &RequestInfo,
    facts: &Facts<'_>,
    matches: &Matches<'_>,
) -> Result<(), Denial> {
    let Some(warrant) = matches.enforced() else { return Ok(()) };
    if warrant.revokes() {
        intercept(info, facts, warrant);
    }
    Err(Denial::Warranted(warrant.clone()))
}

/// Counts every match, and logs those up to `logged`, which leave no other line.
fn count_hits(info: &RequestInfo, matches: &Matches<'_>, logged: Action) {
    for warrant in matches.iter() {
        info.gate.state.telemetry.metrics.warrant_hit(warrant);
        if warrant.action <= logged {
            info.audit(&Event::WarrantHit, Some(warrant));
        }
    }
}

/// With no room on the list the warrant still refuses the token, for as long as it stands.
fn intercept(info: &RequestInfo, facts: &Facts<'_>, warrant: &Warrant) {
    let state = &info.gate.state;
    if state.journal.add(Interception::new(facts.identity, &warrant.id, facts.now)) == Added::Yes {
        state.telemetry.metrics.interceptions.inc();
        info.audit(&Event::Interception, Some(warrant));
    }
}
