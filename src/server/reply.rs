//! The one future type that handlers and the gate's layers return.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

/// A result that is either known already, or still to be computed.
///
/// Most results are known at once, and those cost no allocation. Every layer returns this same
/// type, so no layer has to wrap the future of the layer below.
pub enum Reply<T, E> {
    /// The result is `None` once it has been taken by a poll.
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

    /// Passes the result to `next`. If the result is known, `next` runs before this call returns.
    pub fn then<U, F>(
        self,
        next: impl FnOnce(Result<T, E>) -> Reply<U, F> + Send + 'static,
    ) -> Reply<U, F>
    where
        T: 'static,
        E: 'static,
        Reply<U, F>: Send,
    {
        match self {
            Self::Now(Some(result)) => next(result),
            Self::Now(None) => Reply::Now(None),
            Self::Later(future) => Reply::later(async move {
                let reply = next(future.await);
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
