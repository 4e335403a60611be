//! Layer: who the client is.

use http::{HeaderName, HeaderValue};

use crate::gate::context::Visit;
use crate::policy::address::client_address;
use crate::policy::denial::Denial;

pub const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

pub fn resolve<B>(visit: &mut Visit<B>) -> Result<(), Denial> {
    let trusted = &visit.snapshot.rules.trusted_proxies;
    if !trusted.contains(visit.case.peer.address) {
        return Ok(());
    }
    let forwarded = visit.request.headers().get_all(FORWARDED_FOR);
    visit.case.client = client_address(
        visit.case.peer.address,
        forwarded.iter().map(HeaderValue::as_bytes),
        trusted,
    )
    .ok_or(Denial::RequestMalformed("X-Forwarded-For holds something that is not an address"))?;
    Ok(())
}
