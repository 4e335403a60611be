//! Layer: is the token genuine, and in date?

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use tower::Service;

use super::step::Inner;
use crate::gate::context::CheckContext;
use crate::gate::{Answer, DeniedRequest, credentials};
use crate::jwt::{RetryWith, Verified, VerifiedBy, VerifyError};
use crate::policy::denial::Denial;
use crate::server::Reply;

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

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), DeniedRequest>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, mut visit: Box<CheckContext<B>>) -> Self::Future {
        match verify(&mut visit) {
            Ok(()) => self.0.call(visit),
            Err(VerifyError { retry_with: Some(RetryWith::Authority), .. }) => {
                Reply::later(ask(self.0.clone(), visit))
            }
            Err(rejected) => match rejected.refetch() {
                None => reject(*visit, rejected),
                Some(fetched) => Reply::later(retry(self.0.clone(), visit, fetched)),
            },
        }
    }
}

/// An opaque token that this gate has not seen before.
async fn ask<S, B, R>(inner: S, mut visit: Box<CheckContext<B>>) -> Result<Answer<R>, DeniedRequest>
where
    S: Inner<Box<CheckContext<B>>, R>,
{
    let token = credentials::find(visit.request.headers(), None).map(<[u8]>::to_vec);
    let (feed, verifier) = (visit.info.gate.state.feed.clone(), visit.snapshot.verifier.clone());
    let resolved = feed.resolve(&token.unwrap_or_default(), &verifier).await;
    let now = visit.catch_up().now;
    let verified = resolved.map_err(VerifyError::from).and_then(|token| token.check_times(now));
    let verdict = verified.and_then(|token| accept(&mut visit, token, VerifiedBy::Source));
    proceed(inner, visit, verdict).await
}

/// Tries again with fresh keys. The fetch that it joined may have begun before the provider had the
/// new key, so it asks once more if the rate limit allows.
async fn retry<S, B, R>(
    inner: S,
    mut visit: Box<CheckContext<B>>,
    fetched: impl Future<Output = ()>,
) -> Result<Answer<R>, DeniedRequest>
where
    S: Inner<Box<CheckContext<B>>, R>,
{
    fetched.await;
    let mut verdict = verify(visit.catch_up());
    if let Some(fetched) = verdict.as_ref().err().and_then(VerifyError::refetch) {
        fetched.await;
        verdict = verify(visit.catch_up());
    }
    proceed(inner, visit, verdict).await
}

fn proceed<S, B, R>(
    mut inner: S,
    visit: Box<CheckContext<B>>,
    verdict: Result<(), VerifyError>,
) -> Reply<Answer<R>, DeniedRequest>
where
    S: Inner<Box<CheckContext<B>>, R>,
{
    match verdict {
        Ok(()) => inner.call(visit),
        Err(rejected) => reject(*visit, rejected),
    }
}

fn verify<B>(visit: &mut CheckContext<B>) -> Result<(), VerifyError> {
    if !visit.needs_token {
        return Ok(());
    }
    let CheckContext { request, info, snapshot, now, .. } = &*visit;
    let token = credentials::find(request.headers(), snapshot.rules.cookie.as_deref())?;
    // Any token might have been revoked at the authority, whoever issued it.
    info.gate.state.feed.check(Instant::now)?;
    // A cookie can't be kept from the upstream.
    if snapshot.verifier.is_opaque_token(token)
        && credentials::find(request.headers(), None).is_err()
    {
        return Err(
            Denial::malformed("a service or batch token goes in the Authorization header").into()
        );
    }
    let (token, via) = snapshot.verifier.verify(token, *now)?;
    accept(visit, token, via)
}

fn accept<B>(
    CheckContext { info, .. }: &mut CheckContext<B>,
    token: Arc<Verified>,
    via: VerifiedBy,
) -> Result<(), VerifyError> {
    info.gate.traffic.verified(via == VerifiedBy::Cache);
    if info.gate.state.may_have_pruned(token.identity().expires_at) {
        return Err(VerifyError::outside_validity(
            Denial::TokenExpired("the token has expired"),
            token,
        ));
    }
    info.token = Some(token);
    Ok(())
}

fn reject<B, T>(mut visit: CheckContext<B>, rejected: VerifyError) -> Reply<T, DeniedRequest> {
    // Where no token would have helped, asking for one would send the client round in circles.
    let denial = if visit.route.is_some() { rejected.denial } else { Denial::NoRoute };
    visit.info.token_outside_validity = rejected.outside_validity;
    visit.refuse(denial)
}
