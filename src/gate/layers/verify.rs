//! The layer that finds the request's token, and checks its signature and its times.
//!
//! Almost every request is decided here at once, from the cache or from the keys in memory. Two
//! kinds of request wait: a JWT signed by a key that the gate has not fetched yet, and an opaque
//! token that the gate has not seen before.

use std::sync::Arc;
use std::task::{Context, Poll};

use tower::Service;

use super::{Answer, Inner};
use crate::gate::checks::RequestCheck;
use crate::gate::context::CheckContext;
use crate::gate::credentials;
use crate::gate::request_info::DeniedRequest;
use crate::jwt::{RetryWith, Verified, VerifiedBy, VerifyError};
use crate::policy::denial::Denial;
use crate::server::Reply;

/// `None` means that the route needs no token.
type Verdict = Result<Option<(Arc<Verified>, VerifiedBy)>, VerifyError>;

#[derive(Clone)]
pub struct VerifyLayer<S>(pub S);

impl<S, B, R> Service<Box<CheckContext<B>>> for VerifyLayer<S>
where
    S: Service<Box<CheckContext<B>>, Response = Answer<R>> + Inner<Box<CheckContext<B>>, R>,
    B: Send + 'static,
    R: Send + 'static,
{
    type Response = Answer<R>;
    type Error = DeniedRequest;
    type Future = Reply<Answer<R>, DeniedRequest>;

    fn poll_ready(&mut self, task: &mut Context<'_>) -> Poll<Result<(), DeniedRequest>> {
        self.0.poll_ready(task)
    }

    fn call(&mut self, mut context: Box<CheckContext<B>>) -> Self::Future {
        let verdict = verify(&context);
        if let Err(error) = &verdict {
            if matches!(error.retry_with, Some(RetryWith::Authority)) {
                let mut inner = self.0.clone();
                return Reply::later(async move {
                    let verdict = ask_authority(&mut context).await;
                    let reply = proceed(&mut inner, context, verdict);
                    reply.await
                });
            }
            if let Some(fetched) = error.refetch() {
                let mut inner = self.0.clone();
                return Reply::later(async move {
                    let verdict = retry_with_new_keys(&mut context, fetched).await;
                    let reply = proceed(&mut inner, context, verdict);
                    reply.await
                });
            }
        }
        proceed(&mut self.0, context, verdict)
    }
}

fn verify<B>(context: &CheckContext<B>) -> Verdict {
    let CheckContext { request, info, snapshot, now, .. } = context;
    if !info.findings.needs_token {
        return Ok(None);
    }
    let token = credentials::find(request.headers(), snapshot.rules.cookie.as_deref())?;
    // An opaque token must not reach the upstream, and the gate can't remove a single cookie.
    if snapshot.verifier.is_opaque_token(token)
        && credentials::find(request.headers(), None).is_err()
    {
        let message = "a service or batch token goes in the Authorization header";
        return Err(Denial::malformed(message).into());
    }
    snapshot.verifier.verify(token, *now).map(Some)
}

async fn ask_authority<B>(context: &mut CheckContext<B>) -> Verdict {
    let token = credentials::find(context.request.headers(), None)?.to_vec();
    let gate = context.info.gate.clone();
    let verifier = context.snapshot.verifier.clone();
    let Some(resolver) = &gate.resolver else {
        return Err(Denial::StateUnavailable("the gate has no authority to ask").into());
    };
    let verified = verifier.verify_opaque(&token, &**resolver, || (gate.state.clock)()).await;
    catch_up(context)?;
    Ok(Some((verified?, VerifiedBy::Source)))
}

/// The fetch that this request joined may have begun before the provider had the new key. So the
/// request asks for one more fetch, if the rate limit allows it.
async fn retry_with_new_keys<B>(
    context: &mut CheckContext<B>,
    fetched: impl Future<Output = ()>,
) -> Verdict {
    fetched.await;
    catch_up(context)?;
    let verdict = verify(context);
    let Some(fetched_again) = verdict.as_ref().err().and_then(VerifyError::refetch) else {
        return verdict;
    };
    fetched_again.await;
    catch_up(context)?;
    verify(context)
}

/// While the request waited, warrants may have changed and the gate may have gone stale.
fn catch_up<B>(context: &mut CheckContext<B>) -> Result<(), Denial> {
    context.catch_up();
    context.run_request_checks(&[RequestCheck::Freshness])
}

fn proceed<B, R>(
    inner: &mut impl Inner<Box<CheckContext<B>>, R>,
    mut context: Box<CheckContext<B>>,
    verdict: Verdict,
) -> Reply<Answer<R>, DeniedRequest> {
    match verdict {
        Ok(None) => inner.call(context),
        Ok(Some((token, verified_by))) => {
            context.info.gate.traffic.verified(verified_by == VerifiedBy::Cache);
            context.info.token = Some(token);
            inner.call(context)
        }
        Err(error) => {
            let denial = context.info.findings.unless_unrouted(error.denial);
            context.info.token_outside_validity = error.outside_validity;
            context.refuse(denial)
        }
    }
}
