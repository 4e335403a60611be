//! What the gate knows about a request. It outlives the request's head, because response warrants
//! and the re-check of open streams need it later.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use http::{Method, Uri};

use super::checks::{Findings, Lists, TokenChecker};
use super::grpc::is_grpc;
use super::{Gate, Mode};
use crate::jwt::Verified;
use crate::policy::denial::Denial;
use crate::policy::identity::Identity;
use crate::policy::request::Request;
use crate::policy::route::Route;
use crate::policy::time::Time;
use crate::policy::warrant::Warrant;
use crate::server::{Peer, RequestId};
use crate::state::Snapshot;
use crate::telemetry::audit::{Event, RequestFields, loggable};
use crate::telemetry::{Outcome, TraceId};

pub struct RequestInfo {
    pub gate: Arc<Gate>,
    pub id: RequestId,
    pub peer: Peer,
    /// Whether a refusal must be written as a gRPC status.
    pub grpc: bool,
    pub(super) started: Instant,
    pub(super) findings: Findings,
    /// `None` until the token is verified, and on a public route.
    pub(super) token: Option<Arc<Verified>>,
    /// A genuine token that has expired or is not valid yet. It only names the caller in the log.
    pub(super) token_outside_validity: Option<Arc<Verified>>,
    /// Whether this request's own response triggered a warrant.
    pub(super) triggered_warrant: AtomicBool,
    trace_id: Option<TraceId>,
    method: Method,
    uri: Uri,
}

/// A denial, and the request that it ends.
pub struct DeniedRequest {
    pub denial: Denial,
    pub info: Arc<RequestInfo>,
}

impl RequestInfo {
    pub(super) fn new<B>(gate: Arc<Gate>, peer: Peer, request: &http::Request<B>) -> Self {
        Self {
            started: Instant::now(),
            // A gRPC refusal is an HTTP 200, which a proxy that asks for a check reads as "allow".
            grpc: gate.mode == Mode::Proxy && is_grpc(request.headers()),
            gate,
            id: RequestId::of(request.headers()),
            peer,
            findings: Findings::new(peer.address),
            token: None,
            token_outside_validity: None,
            triggered_warrant: AtomicBool::new(false),
            trace_id: TraceId::of(request.headers()),
            method: request.method().clone(),
            uri: request.uri().clone(),
        }
    }

    /// Whether the request has a verified token, which a request on a public route has not.
    pub fn has_token(&self) -> bool {
        self.token.is_some()
    }

    pub(super) fn identity(&self) -> Option<&Identity> {
        self.token.as_deref().map(Verified::identity)
    }

    /// The request as warrants see it.
    pub(super) fn request(&self) -> Request<'_> {
        let path = self.findings.readings.path(self.uri.path());
        Request { method: &self.method, path, client: self.findings.client }
    }

    pub(super) fn token_checker<'a>(
        &'a self,
        snapshot: &'a Snapshot,
        route: Option<&'a Route>,
        now: Time,
    ) -> TokenChecker<'a> {
        TokenChecker {
            lists: Lists::of(&self.gate.state, snapshot),
            identity: self.identity(),
            lease: self.token.as_deref().and_then(Verified::lease),
            request: self.request(),
            route,
            needs_token: self.findings.needs_token,
            now,
        }
    }

    pub(super) fn count_decision(&self, outcome: Outcome) {
        self.gate.traffic.decided(outcome, self.started.elapsed());
    }

    /// Writes a line about this request to the audit log.
    pub(super) fn audit(&self, event: &Event<'_>, warrant: Option<&Warrant>) {
        let id = self.id.value();
        let token = self.token.as_ref().or(self.token_outside_validity.as_ref());
        let fields = RequestFields {
            request_id: id.to_str().unwrap_or_default(),
            trace_id: self.trace_id,
            client: self.findings.client,
            method: loggable(self.method.as_str()),
            path: loggable(self.uri.path()),
            token: token.map(|token| token.identity().into()),
            warrant: warrant.map(Into::into),
        };
        let state = &self.gate.state;
        state.telemetry.audit.record((state.clock)(), event, Some(fields));
    }
}
