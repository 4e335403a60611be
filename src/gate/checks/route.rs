//! Layer: which route does the request take?

use http::header::{ACCESS_CONTROL_REQUEST_METHOD, CONTENT_LENGTH, ORIGIN, TRANSFER_ENCODING};
use http::{Method, Request};

use super::head::host;
use crate::gate::context::CheckContext;
use crate::policy::denial::Denial;
use crate::policy::route::{self, Target};
use crate::server::UnannouncedBody;

/// A request with no route goes on, to be refused further down: a warrant on a path that leads
/// nowhere is how a scanner's token gets caught.
pub fn choose<B>(visit: &mut CheckContext<B>) -> Result<(), Denial> {
    let CheckContext { request, info, snapshot, .. } = visit;
    let target = Target {
        method: request.method().as_str(),
        host: host(request)?,
        path: info.readings.path(info.uri.path()),
        preflight_for: preflight_for(request),
    };
    let routes = &snapshot.rules.routes;
    visit.route = route::select(routes, target)?;
    if let Some(route) = visit.route.map(|at| &routes[at]) {
        visit.needs_token = route.needs_token(target);
        info.close_at_expiry = route.close_at_expiry;
    }
    Ok(())
}

/// A browser's preflight has an origin and no body.
fn preflight_for<B>(request: &Request<B>) -> Option<&str> {
    let headers = request.headers();
    let is_preflight = request.method() == Method::OPTIONS
        && headers.contains_key(ORIGIN)
        && !headers.contains_key(TRANSFER_ENCODING)
        && request.extensions().get::<UnannouncedBody>().is_none()
        && headers.get(CONTENT_LENGTH).is_none_or(|length| length == "0");
    is_preflight.then(|| headers.get(ACCESS_CONTROL_REQUEST_METHOD)?.to_str().ok())?
}
