//! The outermost layer. It turns every outcome into a response.

use std::convert::Infallible;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Response, StatusCode};
use tower::Service;

use super::{Answer, Inner};
use crate::gate::context::{CheckContext, IncomingRequest};
use crate::gate::request_info::{DeniedRequest, RequestInfo};
use crate::gate::{Mode, enforce, refusal};
use crate::policy::denial::Code;
use crate::server::Reply;
use crate::telemetry::audit::Event;

#[derive(Clone)]
pub struct RespondLayer<S>(pub S);

impl<S, B, R> Service<IncomingRequest<B>> for RespondLayer<S>
where
    S: Service<Box<CheckContext<B>>, Response = Answer<R>> + Inner<Box<CheckContext<B>>, R>,
    R: From<Bytes> + Send + 'static,
{
    type Response = Response<R>;
    type Error = Infallible;
    type Future = Reply<Response<R>, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, incoming: IncomingRequest<B>) -> Self::Future {
        self.0.call(CheckContext::new(incoming)).then(|result| match result {
            Ok(Answer { response, info }) => {
                // The 200 of a check is not the upstream's response, so no warrant counts it.
                let revoked = info.gate.mode == Mode::Proxy
                    && enforce::observe_response(&info, response.status().as_u16());
                deliver(&info, response, revoked)
            }
            Err(denied) => refuse(&denied),
        })
    }
}

fn refuse<R: From<Bytes> + Send + 'static>(
    DeniedRequest { denial, info }: &DeniedRequest,
) -> Reply<Response<R>, Infallible> {
    let state = &info.gate.state;
    let code = denial.code();
    if code.blames_upstream() {
        state.telemetry.metrics.upstream_errors.with_label_values(&[code.name()]).inc();
    }
    let status = refusal::status(code, state.snapshot.load().rules.revoked_status);
    let sent = refusal::status_for(info.gate.mode, status);
    let event =
        Event::Refusal { status: sent.as_u16(), reason: code.name(), detail: &denial.detail() };
    info.audit(&event, denial.warrant());
    // The gate's own 403s count towards response warrants, like those of the upstream.
    let revoked = code == Code::TokenRevoked
        || (status == StatusCode::FORBIDDEN && enforce::observe_response(info, status.as_u16()));
    deliver(info, refusal::response(denial, sent, info).map(R::from), revoked)
}

/// If the token was revoked, holds the response until the revocation is on disk. A crash can then
/// never bring back a token that somebody has seen refused.
fn deliver<R: Send + 'static>(
    info: &RequestInfo,
    response: Response<R>,
    revoked: bool,
) -> Reply<Response<R>, Infallible> {
    info.gate.traffic.answered(info.started.elapsed());
    if revoked && let Some(written) = info.gate.state.journal.pending_writes() {
        return Reply::later(async move {
            written.await;
            Ok(response)
        });
    }
    Reply::now(Ok(response))
}
