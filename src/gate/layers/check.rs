//! A layer made from a function that either refuses a request or lets it go on.

use std::task::{Context, Poll};

use tower::{Layer, Service};

use super::{Answer, Inner};
use crate::gate::context::CheckContext;
use crate::gate::request_info::DeniedRequest;
use crate::policy::denial::Denial;
use crate::server::Reply;

#[derive(Clone)]
pub struct CheckService<C, S> {
    check: C,
    inner: S,
}

pub fn check_layer<C: Copy, S>(check: C) -> impl Layer<S, Service = CheckService<C, S>> {
    tower::layer::layer_fn(move |inner| CheckService { check, inner })
}

impl<C, S, B, R> Service<Box<CheckContext<B>>> for CheckService<C, S>
where
    C: Fn(&mut CheckContext<B>) -> Result<(), Denial>,
    S: Service<Box<CheckContext<B>>, Response = Answer<R>> + Inner<Box<CheckContext<B>>, R>,
{
    type Response = Answer<R>;
    type Error = DeniedRequest;
    type Future = Reply<Answer<R>, DeniedRequest>;

    fn poll_ready(&mut self, task: &mut Context<'_>) -> Poll<Result<(), DeniedRequest>> {
        self.inner.poll_ready(task)
    }

    fn call(&mut self, mut context: Box<CheckContext<B>>) -> Self::Future {
        match (self.check)(&mut context) {
            Ok(()) => self.inner.call(context),
            Err(denial) => context.refuse(denial),
        }
    }
}
