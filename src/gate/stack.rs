//! The stack of tower layers that every request passes through.

use std::convert::Infallible;

use bytes::Bytes;
use http::Response;
use tower::{Service, ServiceBuilder};

use super::checks::{RequestCheck, TokenCheck};
use super::context::{CheckContext, IncomingRequest};
use super::layers::Inner;
use super::layers::check::check_layer;
use super::layers::permit::{PermitLayer, Permitted};
use super::layers::respond::RespondLayer;
use super::layers::verify::VerifyLayer;
use crate::server::Reply;

/// Puts every check in front of `inner`, which forwards a request or answers a proxy's check.
/// `checks/mod.rs` lists the checks, and says why they have their order.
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
        // This layer is outermost, so it sees how every request ends. It turns a denial into a
        // response, shows the status to response warrants, and holds a 403 until its revocation
        // is on disk.
        .layer_fn(RespondLayer)
        // The client's address, the head, the route, and the gate's freshness.
        .layer(check_layer(|request: &mut CheckContext<B>| {
            request.run_request_checks(&RequestCheck::ALL)
        }))
        // This is the only check that may wait: for an issuer's keys, or for the authority.
        .layer_fn(VerifyLayer)
        // Revocations, warrants, CIDR bindings, and then scopes and claims.
        .layer(check_layer(|request: &mut CheckContext<B>| {
            request.run_token_checks(&TokenCheck::ALL)
        }))
        // Only this layer can make a `Permit`, and nothing is forwarded without one.
        .layer_fn(PermitLayer)
        .service(inner)
}
