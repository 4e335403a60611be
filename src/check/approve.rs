//! The innermost service of a check: a 200 that carries the identity headers.

use std::task::{Context, Poll};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Response};
use tower::Service;

use crate::gate::{Answer, DeniedRequest, Mode, Permitted};
use crate::server::Reply;

/// Lists the headers that Envoy must take off the request.
pub const TO_REMOVE: HeaderName = HeaderName::from_static("x-envoy-auth-headers-to-remove");
/// The same for NGINX and forward-auth proxies, whose own config must act on it.
const WITHHOLD: HeaderName = HeaderName::from_static("x-auth-withhold");

#[derive(Clone)]
pub struct Approve;

impl Service<Permitted<()>> for Approve {
    type Response = Answer<Bytes>;
    type Error = DeniedRequest;
    type Future = Reply<Answer<Bytes>, DeniedRequest>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), DeniedRequest>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, Permitted { request, permit }: Permitted<()>) -> Self::Future {
        let mut response = Response::new(Bytes::new());
        let (headers, set) = (response.headers_mut(), permit.identity_headers());
        headers.extend(set.iter().cloned());
        let unset = permit
            .forwarding()
            .names()
            .iter()
            .filter(|name| set.iter().all(|(set, _)| set != *name));
        let withheld: Vec<_> = permit.withheld(request.headers()).collect();
        match permit.info().gate.mode {
            Mode::Envoy => {
                let imitations = permit.forwarding().imitations(request.headers());
                headers.extend(listing(TO_REMOVE, unset.chain(imitations).chain(&withheld)));
            }
            // Given no value, Caddy leaves the client's own header in place, or sends a placeholder.
            Mode::ForwardAuth => {
                headers.extend(unset.map(|name| (name.clone(), HeaderValue::from_static(""))));
                headers.extend(listing(WITHHOLD, withheld.iter()));
            }
            // NGINX drops a header that it is told to set to nothing.
            Mode::Nginx | Mode::Proxy => headers.extend(listing(WITHHOLD, withheld.iter())),
        }
        Reply::now(Ok(Answer { response, info: permit.into_info() }))
    }
}

/// A header that lists `names`, if there are any.
fn listing<'a>(
    header: HeaderName,
    names: impl Iterator<Item = &'a HeaderName>,
) -> Option<(HeaderName, HeaderValue)> {
    let names = names.map(HeaderName::as_str).collect::<Vec<_>>().join(",");
    HeaderValue::try_from(names).ok().filter(|names| !names.is_empty()).map(|names| (header, names))
}
