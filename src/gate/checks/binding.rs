//! Layer: may this token, and this route, be used from this address?

use crate::gate::context::Visit;
use crate::policy::denial::Denial;

pub fn check<B>(visit: &mut Visit<B>) -> Result<(), Denial> {
    let client = visit.case.client;
    visit.case.identity().map_or(Ok(()), |identity| identity.check_binding(client))?;
    visit.route().map_or(Ok(()), |route| route.check_address(client))
}
