//! Layer: is there a route, and does the token have the scopes, claims and area that it asks for?

use crate::gate::context::CheckContext;
use crate::policy::denial::Denial;

pub fn check<B>(visit: &mut CheckContext<B>) -> Result<(), Denial> {
    let route = visit.route().ok_or(Denial::NoRoute)?;
    match visit.info.identity() {
        Some(identity) => route.check_identity(identity),
        None if visit.needs_token => Err(Denial::TokenMissing),
        None => Ok(()),
    }
}
