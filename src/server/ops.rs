//! `/healthz`, `/readyz` and `/metrics`.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use tower::{ServiceBuilder, ServiceExt};
use tower_http::ServiceBuilderExt;

use super::Reply;
use super::accept::{Handler, Worker};
use super::body::{OutgoingBody, RequestBody};
use crate::state::State;

pub struct Ops {
    pub state: Arc<State>,
    pub workers: Vec<Arc<Worker>>,
    pub stopping: AtomicBool,
    has_been_ready: AtomicBool,
}

impl Ops {
    pub fn new(state: Arc<State>, workers: Vec<Arc<Worker>>) -> Arc<Self> {
        Arc::new(Self { state, workers, stopping: false.into(), has_been_ready: false.into() })
    }

    pub fn handler(self: Arc<Self>) -> Handler {
        let service = ServiceBuilder::new()
            .override_response_header(CACHE_CONTROL, HeaderValue::from_static("no-store"))
            .insert_response_header_if_not_present(
                CONTENT_TYPE,
                HeaderValue::from_static("text/plain; charset=utf-8"),
            )
            .service_fn(move |request| Reply::<_, Infallible>::now(Ok(self.answer(&request))));
        Arc::new(move |request, _| Reply::later(service.clone().oneshot(request)))
    }

    pub fn connections(&self) -> usize {
        self.workers.iter().map(|worker| worker.load()).sum()
    }

    fn answer(&self, request: &Request<RequestBody>) -> Response<OutgoingBody> {
        let readable = matches!(*request.method(), Method::GET | Method::HEAD);
        match request.uri().path() {
            "/healthz" if readable => text(StatusCode::OK, "ok\n"),
            "/readyz" if readable => match self.not_ready_reason() {
                None => text(StatusCode::OK, "ready\n"),
                Some(not_ready_reason) => text(
                    StatusCode::SERVICE_UNAVAILABLE,
                    format!("not ready: {not_ready_reason}\n"),
                ),
            },
            "/metrics" if readable => self.metrics(),
            _ => text(
                StatusCode::NOT_FOUND,
                "this listener serves GET /healthz, /readyz and /metrics\n",
            ),
        }
    }

    /// Why the gate is not ready, if it isn't.
    pub fn not_ready_reason(&self) -> Option<String> {
        if self.stopping.load(Relaxed) {
            return Some("shutting down".into());
        }
        // Once only: adding an issuer that is down must not take a whole fleet out of service.
        if !self.has_been_ready.load(Relaxed) {
            let snapshot = self.state.snapshot.load();
            if let Some((name, _)) =
                snapshot.verifier.issuers().find(|(_, issuer)| issuer.keys.count() == 0)
            {
                return Some(format!("waiting for the keys of {name}"));
            }
            self.has_been_ready.store(true, Relaxed);
        }
        self.state.feed.problem()
    }

    fn metrics(&self) -> Response<OutgoingBody> {
        let metrics = &self.state.telemetry.metrics;
        self.state.measure();
        metrics.ready.set(self.not_ready_reason().is_none().into());
        metrics.connections.set(self.connections() as i64);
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
