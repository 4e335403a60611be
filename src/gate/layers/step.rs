//! A layer made from a function that either refuses a request or lets it go on.

use std::sync::Arc;
use std::task::{Context, Poll};

use http::Response;
use tower::{Layer, Service};

use crate::gate::context::CheckContext;
use crate::gate::{DeniedRequest, RequestInfo};
use crate::policy::denial::Denial;
use crate::server::Reply;

/// A response, and the request that it answers.
pub struct Answer<R> {
    pub response: Response<R>,
    pub info: Arc<RequestInfo>,
}

/// A service inside the stack. All are always ready: back-pressure is on connections and bodies.
pub trait Inner<In, R>:
    Service<
        In,
        Response = Answer<R>,
        Error = DeniedRequest,
        Future = Reply<Answer<R>, DeniedRequest>,
    > + Clone
    + Send
    + 'static
{
}

impl<S, In, R> Inner<In, R> for S where
    S: Service<
            In,
            Response = Answer<R>,
            Error = DeniedRequest,
            Future = Reply<Answer<R>, DeniedRequest>,
        > + Clone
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

impl<C, S, B, R> Service<Box<CheckContext<B>>> for Step<C, S>
where
    C: Fn(&mut CheckContext<B>) -> Result<(), Denial>,
    S: Service<
            Box<CheckContext<B>>,
            Response = Answer<R>,
            Error = DeniedRequest,
            Future = Reply<Answer<R>, DeniedRequest>,
        >,
{
    type Response = Answer<R>;
    type Error = DeniedRequest;
    type Future = Reply<Answer<R>, DeniedRequest>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), DeniedRequest>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut visit: Box<CheckContext<B>>) -> Self::Future {
        match (self.check)(&mut visit) {
            Ok(()) => self.inner.call(visit),
            Err(denial) => visit.refuse(denial),
        }
    }
}
