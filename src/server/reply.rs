//! The one future type of the stack.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

/// Most answers are known at once and cost no allocation. Since every layer returns this same
/// type, none has to wrap the future of the one below.
pub enum Reply<T, E> {
    Now(Option<Result<T, E>>),
    Later(BoxFuture<'static, Result<T, E>>),
}

impl<T, E> Reply<T, E> {
    pub fn now(result: Result<T, E>) -> Self {
        Self::Now(Some(result))
    }

    pub fn later(future: impl Future<Output = Result<T, E>> + Send + 'static) -> Self {
        Self::Later(Box::pin(future))
    }

    /// Goes on with the result, at once if it is known.
    pub fn then<U, F>(
        self,
        next: impl FnOnce(Result<T, E>) -> Reply<U, F> + Send + 'static,
    ) -> Reply<U, F>
    where
        Self: Send + 'static,
        Reply<U, F>: Send,
    {
        match self {
            Self::Now(Some(result)) => next(result),
            pending => Reply::later(async move {
                let reply = next(pending.await);
                reply.await
            }),
        }
    }
}

impl<T, E> Unpin for Reply<T, E> {}

impl<T, E> Future for Reply<T, E> {
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match self.get_mut() {
            Self::Now(result) => result.take().map_or(Poll::Pending, Poll::Ready),
            Self::Later(future) => future.as_mut().poll(context),
        }
    }
}
