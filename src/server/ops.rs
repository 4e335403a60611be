//! Answers `/healthz`, `/readyz` and `/metrics` on the ops listener.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use tower::{ServiceBuilder, ServiceExt};
use tower_http::ServiceBuilderExt;

use super::body::OutgoingBody;
use super::handler::Handler;
use super::reply::Reply;
use super::request::RequestBody;
use super::worker::Worker;
use crate::state::State;

/// Knows whether the process is ready, and how many connections it has.
pub struct Ops {
    state: Arc<State>,
    workers: Vec<Arc<Worker>>,
    has_gate: bool,
    shutting_down: AtomicBool,
    has_had_keys: AtomicBool,
}

impl Ops {
    pub(super) fn new(state: Arc<State>, workers: Vec<Arc<Worker>>, has_gate: bool) -> Arc<Self> {
        Arc::new(Self {
            state,
            workers,
            has_gate,
            shutting_down: AtomicBool::new(false),
            has_had_keys: AtomicBool::new(false),
        })
    }

    pub(super) fn handler(self: Arc<Self>) -> Handler {
        let service = ServiceBuilder::new()
            .override_response_header(CACHE_CONTROL, HeaderValue::from_static("no-store"))
            .insert_response_header_if_not_present(
                CONTENT_TYPE,
                HeaderValue::from_static("text/plain; charset=utf-8"),
            )
            .service_fn(move |request| Reply::<_, Infallible>::now(Ok(self.answer(&request))));
        Arc::new(move |request, _| Reply::later(service.clone().oneshot(request)))
    }

    pub(super) fn begin_shutdown(&self) {
        self.shutting_down.store(true, Relaxed);
    }

    /// The count leaves out the connections of the ops listener itself.
    pub(super) fn open_connections(&self) -> usize {
        self.workers.iter().map(|worker| worker.open_connections()).sum()
    }

    fn answer(&self, request: &Request<RequestBody>) -> Response<OutgoingBody> {
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        match request.uri().path() {
            "/healthz" if is_read => text(StatusCode::OK, "ok\n"),
            "/readyz" if is_read => self.readiness(),
            "/metrics" if is_read => self.metrics(),
            _ => text(
                StatusCode::NOT_FOUND,
                "this listener serves GET /healthz, /readyz and /metrics\n",
            ),
        }
    }

    fn readiness(&self) -> Response<OutgoingBody> {
        match (self.not_ready_reason(), self.store_problem()) {
            (Some(reason), _) => {
                text(StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {reason}\n"))
            }
            (None, Some(problem)) => {
                text(StatusCode::OK, format!("ready as a gate, but {problem}\n"))
            }
            (None, None) => text(StatusCode::OK, "ready\n"),
        }
    }

    fn store_problem(&self) -> Option<String> {
        let cause = self.state.store_problem.lock().clone()?;
        Some(format!("the authority can't use its store: {cause}"))
    }

    /// Returns `None` if the process is ready.
    pub fn not_ready_reason(&self) -> Option<String> {
        if self.shutting_down.load(Relaxed) {
            return Some("shutting down".into());
        }
        // A gate serves without the store until `max_stale`. All replicas lose the store together,
        // so taking their gates out of service would leave no gate at all.
        if !self.has_gate
            && let Some(problem) = self.store_problem()
        {
            return Some(problem);
        }
        // Keys are required only until every issuer has had some once. Adding an issuer that is
        // down must not take a whole fleet out of service.
        if !self.has_had_keys.load(Relaxed) {
            let snapshot = self.state.snapshot.load();
            if let Some((name, _)) =
                snapshot.verifier.issuers().find(|(_, issuer)| !issuer.keys.is_loaded())
            {
                return Some(format!("waiting for the keys of {name}"));
            }
            self.has_had_keys.store(true, Relaxed);
        }
        self.state.feed.problem()
    }

    fn metrics(&self) -> Response<OutgoingBody> {
        let metrics = &self.state.telemetry.metrics;
        self.state.update_gauges();
        metrics.ready.set(self.not_ready_reason().is_none().into());
        metrics.connections.set(self.open_connections() as i64);
        if let Some(worker) = self.workers.first() {
            metrics.buffered_bytes.set(worker.capacity.budget.reserved() as i64);
            metrics.streams.set(worker.capacity.streams.open_streams() as i64);
        }
        match metrics.render() {
            Ok(rendered) => {
                let mut response = text(StatusCode::OK, rendered);
                response
                    .headers_mut()
                    .insert(CONTENT_TYPE, HeaderValue::from_static(prometheus::TEXT_FORMAT));
                response
            }
            Err(error) => text(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        }
    }
}

fn text(status: StatusCode, body: impl Into<Bytes>) -> Response<OutgoingBody> {
    let mut response = Response::new(body.into().into());
    *response.status_mut() = status;
    response
}
