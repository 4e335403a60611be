//! Layer: may this token, and this route, be used from this address?

use crate::gate::context::CheckContext;
use crate::policy::denial::Denial;

pub fn check<B>(visit: &mut CheckContext<B>) -> Result<(), Denial> {
    let client = visit.info.client;
    visit.info.identity().map_or(Ok(()), |identity| identity.check_binding(client))?;
    visit.route().map_or(Ok(()), |route| route.check_address(client))
}
