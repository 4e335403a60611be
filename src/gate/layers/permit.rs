//! Layer: the proof that a request passed every check.

use std::sync::Arc;
use std::task::{Context, Poll};

use arc_swap::Guard;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue, Request};
use tower::Service;

use crate::gate::Case;
use crate::gate::context::Visit;
use crate::jwt::Verified;
use crate::policy::forward::Forwarding;
use crate::state::Snapshot;
use crate::telemetry::Outcome;
use crate::telemetry::audit::Event;

/// A request that may be forwarded. Its headers are still as the client sent them.
pub struct Cleared<B> {
    pub request: Request<B>,
    pub pass: Pass,
}

/// What the gate vouches for. It can't be made outside this file.
pub struct Pass {
    case: Arc<Case>,
    snapshot: Guard<Arc<Snapshot>>,
}

#[derive(Clone)]
pub struct Clear<S>(pub S);

impl Pass {
    pub fn case(&self) -> &Arc<Case> {
        &self.case
    }

    /// Lets go of the snapshot, which a long request would otherwise keep in memory.
    pub fn into_case(self) -> Arc<Case> {
        self.case
    }

    pub fn identity_headers(&self) -> &[(HeaderName, HeaderValue)] {
        self.case.token.as_deref().map_or(&[], Verified::headers)
    }

    pub fn forwarding(&self) -> &Forwarding {
        self.snapshot.verifier.forwarding()
    }

    /// The headers that hold one of the authority's opaque tokens. Such a token works at the
    /// authority too, so no upstream may see it, on a public route either.
    pub fn withheld(&self, headers: &HeaderMap) -> impl Iterator<Item = HeaderName> + use<> {
        let verifier = &self.snapshot.verifier;
        // Envoy may join a header's lines with commas for a check.
        let opaque = |value: &HeaderValue| {
            value
                .as_bytes()
                .split(|&byte| byte == b',' || byte.is_ascii_whitespace())
                .any(|word| verifier.keeps_to_itself(word))
        };
        let names = [AUTHORIZATION, const { HeaderName::from_static("x-vault-token") }];
        names
            .map(|name| {
                (verifier.has_authority() && headers.get_all(&name).iter().any(opaque))
                    .then_some(name)
            })
            .into_iter()
            .flatten()
    }

    pub fn peer_is_trusted(&self) -> bool {
        self.snapshot.rules.trusted_proxies.contains(self.case.peer.address)
    }
}

impl<S: Service<Cleared<B>>, B> Service<Box<Visit<B>>> for Clear<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, visit: Box<Visit<B>>) -> S::Future {
        let Visit { request, case, snapshot, .. } = *visit;
        // Recorded now and not with the response, which a client could avoid by hanging up.
        case.decided(if case.token.is_some() { Outcome::Allowed } else { Outcome::Public });
        if snapshot.rules.audit_allowed {
            case.audit(&Event::Allowed, None);
        }
        self.0.call(Cleared { request, pass: Pass { case: Arc::new(case), snapshot } })
    }
}
