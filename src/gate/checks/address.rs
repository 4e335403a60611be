//! Layer: who the client is.

use http::{HeaderName, HeaderValue};

use crate::gate::context::CheckContext;
use crate::policy::address::client_address;
use crate::policy::denial::Denial;

pub const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

pub fn resolve<B>(visit: &mut CheckContext<B>) -> Result<(), Denial> {
    let trusted = &visit.snapshot.rules.trusted_proxies;
    if !trusted.contains(visit.info.peer.address) {
        return Ok(());
    }
    let forwarded = visit.request.headers().get_all(FORWARDED_FOR);
    visit.info.client = client_address(
        visit.info.peer.address,
        forwarded.iter().map(HeaderValue::as_bytes),
        trusted,
    )
    .ok_or(Denial::RequestMalformed("X-Forwarded-For holds something that is not an address"))?;
    Ok(())
}
