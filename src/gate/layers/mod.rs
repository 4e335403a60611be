//! The tower layers that `stack.rs` puts together.

pub mod check;
pub mod permit;
pub mod respond;
pub mod verify;

use std::sync::Arc;

use http::Response;
use tower::Service;

use super::request_info::{DeniedRequest, RequestInfo};
use crate::server::Reply;

/// A response, and the request that it answers.
pub struct Answer<R> {
    pub response: Response<R>,
    pub info: Arc<RequestInfo>,
}

/// A service inside the stack. Such a service is always ready, because back-pressure acts on
/// connections and bodies instead.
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
