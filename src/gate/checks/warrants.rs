//! Layer: does a warrant catch this request, or its response?

use std::sync::atomic::Ordering::Relaxed;

use crate::gate::Case;
use crate::gate::context::Visit;
use crate::policy::denial::Denial;
use crate::policy::revocation::{Added, Interception};
use crate::policy::warrant::{Action, Facts, Matches, Warrant};
use crate::telemetry::audit::Event;

pub fn check<B>(visit: &mut Visit<B>) -> Result<(), Denial> {
    let Visit { case, snapshot, now, .. } = &*visit;
    let Some(facts) = case.facts(*now) else { return Ok(()) };
    let mut matches = snapshot.warrants.matching(&facts);
    count_hits(case, &matches, Action::Log);
    case.gate.state.tallies.add_holds(&snapshot.warrants, &facts, &mut matches);
    enforce(case, &facts, &matches)
}

/// Shows response warrants the status. Returns whether the token is now revoked.
pub(crate) fn observe(case: &Case, status: u16) -> bool {
    let state = &case.gate.state;
    let index = &state.snapshot.load().warrants;
    let Some(facts) = index.watches_responses().then(|| case.facts((state.clock)())).flatten()
    else {
        return false;
    };
    let tripped = state.tallies.count(index, &facts, status);
    count_hits(case, &tripped, Action::Deny);
    case.tripped.store(tripped.enforced().is_some(), Relaxed);
    enforce(case, &facts, &tripped)
        .is_err_and(|denial| denial.warrant().is_some_and(Warrant::revokes))
}

/// Applies the strongest action among the matches.
pub(crate) fn enforce(case: &Case, facts: &Facts<'_>, matches: &Matches<'_>) -> Result<(), Denial> {
    let Some(warrant) = matches.enforced() else { return Ok(()) };
    if warrant.revokes() {
        intercept(case, facts, warrant);
    }
    Err(Denial::Warranted(warrant.clone()))
}

/// Counts every match, and logs those up to `logged`, which leave no other line.
fn count_hits(case: &Case, matches: &Matches<'_>, logged: Action) {
    for warrant in matches.iter() {
        case.gate.state.telemetry.metrics.warrant_hit(warrant);
        if warrant.action <= logged {
            case.audit(&Event::WarrantHit, Some(warrant));
        }
    }
}

/// With no room on the list the warrant still refuses the token, for as long as it stands.
fn intercept(case: &Case, facts: &Facts<'_>, warrant: &Warrant) {
    let state = &case.gate.state;
    if state.journal.add(Interception::new(facts.identity, &warrant.id, facts.now)) == Added::Yes {
        state.telemetry.metrics.interceptions.inc();
        case.audit(&Event::Interception, Some(warrant));
    }
}
