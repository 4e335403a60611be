//! Layer: is the token genuine, and in date?

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use tower::Service;

use super::step::Inner;
use crate::gate::context::Visit;
use crate::gate::{Answer, Refusal, credentials};
use crate::jwt::{Rejected, Remedy, Verified, Via};
use crate::policy::denial::Denial;
use crate::server::Reply;

#[derive(Clone)]
pub struct Verify<S>(pub S);

impl<S, B, R> Service<Box<Visit<B>>> for Verify<S>
where
    S: Service<Box<Visit<B>>, Response = Answer<R>> + Inner<Box<Visit<B>>, R>,
    B: Send + 'static,
    R: Send + 'static,
{
    type Response = Answer<R>;
    type Error = Refusal;
    type Future = Reply<Answer<R>, Refusal>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, mut visit: Box<Visit<B>>) -> Self::Future {
        match verify(&mut visit) {
            Ok(()) => self.0.call(visit),
            Err(Rejected { remedy: Some(Remedy::AskAuthority), .. }) => {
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
async fn ask<S, B, R>(inner: S, mut visit: Box<Visit<B>>) -> Result<Answer<R>, Refusal>
where
    S: Inner<Box<Visit<B>>, R>,
{
    let token = credentials::find(visit.request.headers(), None).map(<[u8]>::to_vec);
    let (mirror, verifier) =
        (visit.case.gate.state.mirror.clone(), visit.snapshot.verifier.clone());
    let resolved = mirror.resolve(&token.unwrap_or_default(), &verifier).await;
    let now = visit.catch_up().now;
    let verified = resolved.map_err(Rejected::from).and_then(|token| token.in_date(now));
    let verdict = verified.and_then(|token| accept(&mut visit, token, Via::Source));
    proceed(inner, visit, verdict).await
}

/// Tries again with fresh keys. The fetch that it joined may have begun before the provider had the
/// new key, so it asks once more if the rate limit allows.
async fn retry<S, B, R>(
    inner: S,
    mut visit: Box<Visit<B>>,
    fetched: impl Future<Output = ()>,
) -> Result<Answer<R>, Refusal>
where
    S: Inner<Box<Visit<B>>, R>,
{
    fetched.await;
    let mut verdict = verify(visit.catch_up());
    if let Some(fetched) = verdict.as_ref().err().and_then(Rejected::refetch) {
        fetched.await;
        verdict = verify(visit.catch_up());
    }
    proceed(inner, visit, verdict).await
}

fn proceed<S, B, R>(
    mut inner: S,
    visit: Box<Visit<B>>,
    verdict: Result<(), Rejected>,
) -> Reply<Answer<R>, Refusal>
where
    S: Inner<Box<Visit<B>>, R>,
{
    match verdict {
        Ok(()) => inner.call(visit),
        Err(rejected) => reject(*visit, rejected),
    }
}

fn verify<B>(visit: &mut Visit<B>) -> Result<(), Rejected> {
    if !visit.needs_token {
        return Ok(());
    }
    let Visit { request, case, snapshot, now, .. } = &*visit;
    let token = credentials::find(request.headers(), snapshot.rules.cookie.as_deref())?;
    // Any token might have been revoked at the authority, whoever issued it.
    case.gate.state.mirror.check(Instant::now)?;
    // A cookie can't be kept from the upstream.
    if snapshot.verifier.keeps_to_itself(token)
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
    Visit { case, .. }: &mut Visit<B>,
    token: Arc<Verified>,
    via: Via,
) -> Result<(), Rejected> {
    case.gate.traffic.verified(via == Via::Cache);
    if case.gate.state.may_have_forgotten(token.identity().expires_at) {
        return Err(Rejected::out_of_time(Denial::TokenExpired("the token has expired"), token));
    }
    case.token = Some(token);
    Ok(())
}

fn reject<B, T>(mut visit: Visit<B>, rejected: Rejected) -> Reply<T, Refusal> {
    // Where no token would have helped, asking for one would send the client round in circles.
    let denial = if visit.route.is_some() { rejected.denial } else { Denial::NoRoute };
    visit.case.lapsed_token = rejected.out_of_time;
    visit.refuse(denial)
}
