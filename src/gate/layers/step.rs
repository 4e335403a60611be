//! A layer made from a function that either refuses a request or lets it go on.

use std::sync::Arc;
use std::task::{Context, Poll};

use http::Response;
use tower::{Layer, Service};

use crate::gate::context::Visit;
use crate::gate::{Case, Refusal};
use crate::policy::denial::Denial;
use crate::server::Reply;

/// A response, and the request that it answers.
pub struct Answer<R> {
    pub response: Response<R>,
    pub case: Arc<Case>,
}

/// A service inside the stack. All are always ready: back-pressure is on connections and bodies.
pub trait Inner<In, R>:
    Service<In, Response = Answer<R>, Error = Refusal, Future = Reply<Answer<R>, Refusal>>
    + Clone
    + Send
    + 'static
{
}

impl<S, In, R> Inner<In, R> for S where
    S: Service<In, Response = Answer<R>, Error = Refusal, Future = Reply<Answer<R>, Refusal>>
        + Clone
        + Send
        + 'static
{
}

#[derive(Clone)]
pub struct Step<C, S> {
    check: C,
    inner: S,
}

pub fn step<C: Copy, S>(check: C) -> impl Layer<S, Service = Step<C, S>> {
    tower::layer::layer_fn(move |inner| Step { check, inner })
}

impl<C, S, B, R> Service<Box<Visit<B>>> for Step<C, S>
where
    C: Fn(&mut Visit<B>) -> Result<(), Denial>,
    S: Service<
            Box<Visit<B>>,
            Response = Answer<R>,
            Error = Refusal,
            Future = Reply<Answer<R>, Refusal>,
        >,
{
    type Response = Answer<R>;
    type Error = Refusal;
    type Future = Reply<Answer<R>, Refusal>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut visit: Box<Visit<B>>) -> Self::Future {
        match (self.check)(&mut visit) {
            Ok(()) => self.inner.call(visit),
            Err(denial) => visit.refuse(denial),
        }
    }
}
