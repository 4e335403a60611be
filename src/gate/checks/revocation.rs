//! Layer: is the token on the revocation list?

use crate::gate::Case;
use crate::gate::context::Visit;
use crate::policy::denial::Denial;
use crate::policy::revocation::{Interception, Listed};
use crate::policy::time::Time;
use crate::state::Snapshot;

pub fn check<B>(visit: &mut Visit<B>) -> Result<(), Denial> {
    check_case(&visit.case, &visit.snapshot, visit.now)
}

pub(crate) fn check_case(case: &Case, snapshot: &Snapshot, now: Time) -> Result<(), Denial> {
    let Some(token) = &case.token else { return Ok(()) };
    let (identity, journal) = (token.identity(), &case.gate.state.journal);
    let verdict = snapshot.check_revocation(journal.list(), &case.gate.state.mirror, token, now);
    // An issuer that reuses a `jti` may have made a token that outlives the entry. The store keeps
    // the first warrant's name.
    if matches!(verdict, Err(Denial::Revoked(Listed::Intercepted)))
        && journal.list().is_outlived_by(identity)
    {
        journal.add(Interception::new(identity, "", now));
    }
    verdict
}
