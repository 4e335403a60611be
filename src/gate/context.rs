//! A request on its way through the stack, and what has been learnt about it.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use arc_swap::Guard;
use http::{Method, Uri};

use super::{DeniedRequest, Gate, Mode, is_grpc};
use crate::jwt::Verified;
use crate::policy::denial::Denial;
use crate::policy::identity::Identity;
use crate::policy::path::PathReadings;
use crate::policy::request::Request;
use crate::policy::route::Route;
use crate::policy::time::Time;
use crate::policy::warrant::{Facts, Warrant};
use crate::server::{Peer, Reply, RequestId};
use crate::state::Snapshot;
use crate::telemetry::Outcome;
use crate::telemetry::audit::{Event, RequestFields, loggable};

/// What a listener hands to the stack.
pub struct IncomingRequest<B> {
    pub gate: Arc<Gate>,
    pub peer: Peer,
    pub request: http::Request<B>,
    /// Why a proxy's check could not be made into a request. It is refused like any other.
    pub unreadable: Option<&'static str>,
}

/// What the layers work on. All of them see the same snapshot and the same time.
pub struct CheckContext<B> {
    pub request: http::Request<B>,
    pub info: RequestInfo,
    pub snapshot: Guard<Arc<Snapshot>>,
    pub now: Time,
    /// A position in the snapshot's routes.
    pub route: Option<usize>,
    pub needs_token: bool,
    pub unreadable: Option<&'static str>,
}

/// The facts of a request. They outlive its head, for response warrants and open streams.
pub struct RequestInfo {
    pub gate: Arc<Gate>,
    pub id: RequestId,
    pub peer: Peer,
    pub grpc: bool,
    pub(crate) started: Instant,
    pub(crate) client: IpAddr,
    pub(crate) method: Method,
    pub(crate) uri: Uri,
    pub(crate) readings: PathReadings,
    pub(crate) token: Option<Arc<Verified>>,
    /// A genuine token that is out of date, kept only to say in the log whose it was.
    pub(crate) token_outside_validity: Option<Arc<Verified>>,
    pub(crate) close_at_expiry: bool,
    /// Its own response tripped a warrant.
    pub(crate) tripped: AtomicBool,
}

impl<B> CheckContext<B> {
    pub fn begin(
        IncomingRequest { gate, peer, request, unreadable }: IncomingRequest<B>,
    ) -> Box<Self> {
        let (snapshot, now) = (gate.state.snapshot.load(), (gate.state.clock)());
        let info = RequestInfo {
            started: Instant::now(),
            // A gRPC refusal is an HTTP 200, which a proxy would take for "allow".
            grpc: gate.mode == Mode::Proxy && is_grpc(request.headers()),
            gate,
            id: RequestId::of(request.headers()),
            peer,
            client: peer.address,
            method: request.method().clone(),
            uri: request.uri().clone(),
            readings: PathReadings::default(),
            token: None,
            token_outside_validity: None,
            close_at_expiry: true,
            tripped: AtomicBool::new(false),
        };
        Box::new(Self { request, info, snapshot, now, route: None, needs_token: true, unreadable })
    }

    /// After a wait, takes the time and the warrants of now. Only if the routes have changed does
    /// the snapshot stay, since this request's route was chosen from it.
    pub fn catch_up(&mut self) -> &mut Self {
        let state = &self.info.gate.state;
        let current = state.snapshot.load();
        if current.rules.routes == self.snapshot.rules.routes {
            self.snapshot = current;
        }
        self.now = (state.clock)();
        self
    }

    pub fn route(&self) -> Option<&Route> {
        self.snapshot.rules.routes.get(self.route?)
    }

    pub fn refuse<T>(self, denial: Denial) -> Reply<T, DeniedRequest> {
        self.info.decided(Outcome::Refused(denial.code()));
        Reply::now(Err(DeniedRequest { denial, info: Arc::new(self.info) }))
    }
}

impl RequestInfo {
    /// `None` on a public route.
    pub(crate) fn identity(&self) -> Option<&Identity> {
        self.token.as_deref().map(Verified::identity)
    }

    pub(crate) fn facts(&self, now: Time) -> Option<Facts<'_>> {
        let path = self.readings.path(self.uri.path());
        let request = Request { method: &self.method, path, client: self.client };
        Some(Facts { identity: self.identity()?, request, now })
    }

    pub(crate) fn decided(&self, outcome: Outcome) {
        self.gate.traffic.decided(outcome, self.started.elapsed());
    }

    pub(crate) fn audit(&self, event: &Event<'_>, warrant: Option<&Warrant>) {
        let id = self.id.value();
        let about = RequestFields {
            request_id: id.to_str().unwrap_or_default(),
            client: self.client,
            method: loggable(self.method.as_str()),
            path: loggable(self.uri.path()),
            token: self
                .token
                .as_ref()
                .or(self.token_outside_validity.as_ref())
                .map(|token| token.identity().into()),
            warrant: warrant.map(Into::into),
        };
        let state = &self.gate.state;
        state.telemetry.audit.record((state.clock)(), event, Some(about));
    }
}
