//! The whole stack, and why it has this order.

use std::convert::Infallible;

use bytes::Bytes;
use http::Response;
use tower::{Service, ServiceBuilder};

use super::checks::{access, address, binding, head, revocation, route, warrants};
use super::layers::permit;
use super::layers::respond::RespondLayer;
use super::layers::step::{Inner, step};
use super::layers::verify::VerifyLayer;
use super::{IncomingRequest, Permitted};
use crate::server::Reply;

/// Puts every check in front of `inner`, which forwards a request or answers a proxy's check.
pub fn stack<S, B, R>(
    inner: S,
) -> impl Service<
    IncomingRequest<B>,
    Response = Response<R>,
    Error = Infallible,
    Future = Reply<Response<R>, Infallible>,
> + Clone
where
    S: Inner<Permitted<B>, R>,
    B: Send + 'static,
    R: From<Bytes> + Send + 'static,
{
    ServiceBuilder::new()
        // Outermost, so that it sees how every request ends. It turns a denial into a response,
        // shows response warrants the status, and holds a 403 until its revocation is on disk.
        .layer_fn(RespondLayer)
        // First, so that even the earliest refusal is logged with the right client.
        .layer(step(address::resolve))
        // Before any rule is applied to a request that the upstream might read differently.
        .layer(step(head::check))
        // Before any cryptography, since a public route needs no token.
        .layer(step(route::choose))
        // Nothing below looks at an unverified token, so a forgery can't get a real one revoked.
        .layer_fn(VerifyLayer)
        // Before warrants, so that a token is intercepted once and not on every request.
        .layer(step(revocation::check))
        // Before the checks that merely refuse. A stolen token is often used from the wrong place
        // or for the wrong thing, and that must not hide it from a warrant.
        .layer(step(warrants::check))
        .layer(step(binding::check))
        // Last, so that only a token in good standing learns what a route requires.
        .layer(step(access::check))
        // The only source of `Permitted`, without which nothing is forwarded.
        .layer_fn(permit::PermitLayer)
        .service(inner)
}
