//! The innermost layer. It makes the proof that a request passed every check.

use std::sync::Arc;
use std::task::{Context, Poll};

use arc_swap::Guard;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue, Request};
use tower::Service;

use crate::gate::RequestInfo;
use crate::gate::context::CheckContext;
use crate::jwt::Verified;
use crate::policy::forward::Forwarding;
use crate::state::Snapshot;
use crate::telemetry::Outcome;
use crate::telemetry::audit::Event;

const VAULT_TOKEN: HeaderName = HeaderName::from_static("x-vault-token");

/// A request that may be forwarded. Its headers are still as the client sent them.
pub struct Permitted<B> {
    pub request: Request<B>,
    pub permit: Permit,
}

/// The proof that a request passed every check. Only this file can make one.
pub struct Permit {
    info: Arc<RequestInfo>,
    snapshot: Guard<Arc<Snapshot>>,
}

#[derive(Clone)]
pub struct PermitLayer<S>(pub S);

impl Permit {
    pub fn info(&self) -> &Arc<RequestInfo> {
        &self.info
    }

    /// Lets go of the snapshot, which a long request would otherwise keep in memory.
    pub fn into_info(self) -> Arc<RequestInfo> {
        self.info
    }

    pub fn identity_headers(&self) -> &[(HeaderName, HeaderValue)] {
        self.info.token.as_deref().map_or(&[], Verified::headers)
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
                .any(|word| verifier.is_opaque_token(word))
        };
        let withhold = |name: HeaderName| {
            let holds_token = verifier.has_authority() && headers.get_all(&name).iter().any(opaque);
            holds_token.then_some(name)
        };
        [withhold(AUTHORIZATION), withhold(VAULT_TOKEN)].into_iter().flatten()
    }

    pub fn peer_is_trusted(&self) -> bool {
        self.snapshot.rules.trusted_proxies.contains(self.info.peer.address)
    }
}

impl<S: Service<Permitted<B>>, B> Service<Box<CheckContext<B>>> for PermitLayer<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, task: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(task)
    }

    fn call(&mut self, context: Box<CheckContext<B>>) -> S::Future {
        let CheckContext { request, info, snapshot, .. } = *context;
        // The decision is recorded now, because a client could hang up before the response.
        info.count_decision(if info.token.is_some() { Outcome::Allowed } else { Outcome::Public });
        if snapshot.rules.audit_allowed {
            info.audit(&Event::Allowed, None);
        }
        self.0.call(Permitted { request, permit: Permit { info: Arc::new(info), snapshot } })
    }
}
