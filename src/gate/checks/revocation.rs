//! Layer: is the token on the revocation list?

use crate::gate::RequestInfo;
use crate::gate::context::CheckContext;
use crate::policy::denial::Denial;
use crate::policy::revocation::{Interception, RevocationSource};
use crate::policy::time::Time;
use crate::state::Snapshot;

pub fn check<B>(visit: &mut CheckContext<B>) -> Result<(), Denial> {
    check_case(&visit.info, &visit.snapshot, visit.now)
}

pub(crate) fn check_case(info: &RequestInfo, snapshot: &Snapshot, now: Time) -> Result<(), Denial> {
    let Some(token) = &info.token else { return Ok(()) };
    let (identity, journal) = (token.identity(), &info.gate.state.journal);
    let verdict = snapshot.check_revocation(journal.list(), &info.gate.state.feed, token, now);
    // An issuer that reuses a `jti` may have made a token that outlives the entry. The store keeps
    // the first warrant's name.
    if matches!(verdict, Err(Denial::Revoked(RevocationSource::Intercepted)))
        && journal.list().is_outlived_by(identity)
    {
        journal.add(Interception::new(identity, "", now));
    }
    verdict
}
