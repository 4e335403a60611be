//! Layer: how a request ends.

use std::convert::Infallible;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::Response;
use tower::Service;

use super::step::Inner;
use crate::gate::checks::warrants;
use crate::gate::context::Visit;
use crate::gate::{Answer, Arrival, Case, Mode, Refusal, refusal};
use crate::policy::denial::Code;
use crate::server::Reply;
use crate::telemetry::audit::Event;

#[derive(Clone)]
pub struct Conclude<S>(pub S);

impl<S, B, R> Service<Arrival<B>> for Conclude<S>
where
    S: Service<Box<Visit<B>>, Response = Answer<R>> + Inner<Box<Visit<B>>, R>,
    R: From<Bytes> + Send + 'static,
{
    type Response = Response<R>;
    type Error = Infallible;
    type Future = Reply<Response<R>, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, arrival: Arrival<B>) -> Self::Future {
        self.0.call(Visit::begin(arrival)).then(|result| match result {
            Ok(Answer { response, case }) => {
                // A check's 200 is not the upstream's response.
                let revoked = case.gate.mode == Mode::Proxy
                    && warrants::observe(&case, response.status().as_u16());
                deliver(&case, response, revoked)
            }
            Err(refusal) => refuse(&refusal),
        })
    }
}

fn refuse<R: From<Bytes> + Send + 'static>(
    Refusal { denial, case }: &Refusal,
) -> Reply<Response<R>, Infallible> {
    let (state, code) = (&case.gate.state, denial.code());
    let status = refusal::status(code, state.snapshot.load().rules.revoked_status);
    if code.blames_upstream() {
        state.telemetry.metrics.upstream_errors.with_label_values(&[code.name()]).inc();
    }
    let sent = refusal::status_for(case.gate.mode, status);
    let event =
        Event::Refusal { status: sent.as_u16(), reason: code.name(), detail: &denial.detail() };
    case.audit(&event, denial.warrant());
    let revoked = code == Code::TokenRevoked || (status == 403 && warrants::observe(case, 403));
    deliver(case, refusal::response(denial, sent, case).map(R::from), revoked)
}

/// A revocation reaches the disk before anyone can learn of it.
fn deliver<R: Send + 'static>(
    case: &Case,
    response: Response<R>,
    revoked: bool,
) -> Reply<Response<R>, Infallible> {
    case.gate.traffic.answered(case.started.elapsed());
    match revoked.then(|| case.gate.state.journal.unsettled()).flatten() {
        None => Reply::now(Ok(response)),
        Some(written) => Reply::later(async move {
            written.await;
            Ok(response)
        }),
    }
}
