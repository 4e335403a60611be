//! The innermost service of a check listener. It answers with a 200 that has the identity headers.

use std::task::{Context, Poll};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response};
use tower::Service;

use crate::gate::{Answer, DeniedRequest, Mode, Permitted};
use crate::server::Reply;

/// Lists the headers that Envoy must take off the request.
pub const HEADERS_TO_REMOVE: HeaderName = HeaderName::from_static("x-envoy-auth-headers-to-remove");
/// Lists the headers that NGINX or a forward-auth proxy must take off the request. The proxy's own
/// config has to act on this list.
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
        let headers = response.headers_mut();
        let identity = permit.identity_headers();
        headers.extend(identity.iter().cloned());

        // The client must not be able to supply an identity header that the gate has no value for.
        let has_value = |name: &HeaderName| identity.iter().any(|(set, _)| set == name);
        let without_value = permit.forwarding().names().iter().filter(|name| !has_value(name));
        let withheld: Vec<_> = permit.withheld(request.headers()).collect();
        match permit.info().gate.mode {
            Mode::Envoy => {
                let imitations = permit.forwarding().imitations(request.headers());
                let to_remove = without_value.chain(imitations).chain(&withheld);
                insert_list(headers, HEADERS_TO_REMOVE, to_remove);
            }
            Mode::ForwardAuth => {
                // Given no value, Caddy leaves the client's header in place or sends a placeholder.
                for name in without_value {
                    headers.append(name, HeaderValue::from_static(""));
                }
                insert_list(headers, WITHHOLD, withheld.iter());
            }
            // NGINX itself drops a header that it is told to set to nothing.
            Mode::Nginx | Mode::Proxy => insert_list(headers, WITHHOLD, withheld.iter()),
        }
        Reply::now(Ok(Answer { response, info: permit.into_info() }))
    }
}

/// Sets `header` to a list of `names`, unless there are none.
fn insert_list<'a>(
    headers: &mut HeaderMap,
    header: HeaderName,
    names: impl Iterator<Item = &'a HeaderName>,
) {
    let list = names.map(HeaderName::as_str).collect::<Vec<_>>().join(",");
    if !list.is_empty()
        && let Ok(list) = HeaderValue::try_from(list)
    {
        headers.insert(header, list);
    }
}
