//! Layer: how a request ends.

use std::convert::Infallible;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::Response;
use tower::Service;

use super::step::Inner;
use crate::gate::checks::warrants;
use crate::gate::context::CheckContext;
use crate::gate::{Answer, DeniedRequest, IncomingRequest, Mode, RequestInfo, refusal};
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
        self.0.call(CheckContext::begin(incoming)).then(|result| match result {
            Ok(Answer { response, info }) => {
                // A check's 200 is not the upstream's response.
                let revoked = info.gate.mode == Mode::Proxy
                    && warrants::observe(&info, response.status().as_u16());
                deliver(&info, response, revoked)
            }
            Err(refusal) => refuse(&refusal),
        })
    }
}

fn refuse<R: From<Bytes> + Send + 'static>(
    DeniedRequest { denial, info }: &DeniedRequest,
) -> Reply<Response<R>, Infallible> {
    let (state, code) = (&info.gate.state, denial.code());
    let status = refusal::status(code, state.snapshot.load().rules.revoked_status);
    if code.blames_upstream() {
        state.telemetry.metrics.upstream_errors.with_label_values(&[code.name()]).inc();
    }
    let sent = refusal::status_for(info.gate.mode, status);
    let event =
        Event::Refusal { status: sent.as_u16(), reason: code.name(), detail: &denial.detail() };
    info.audit(&event, denial.warrant());
    let revoked = code == Code::TokenRevoked || (status == 403 && warrants::observe(info, 403));
    deliver(info, refusal::response(denial, sent, info).map(R::from), revoked)
}

/// A revocation reaches the disk before anyone can learn of it.
fn deliver<R: Send + 'static>(
    info: &RequestInfo,
    response: Response<R>,
    revoked: bool,
) -> Reply<Response<R>, Infallible> {
    info.gate.traffic.answered(info.started.elapsed());
    match revoked.then(|| info.gate.state.journal.unsettled()).flatten() {
        None => Reply::now(Ok(response)),
        Some(written) => Reply::later(async move {
            written.await;
            Ok(response)
        }),
    }
}
