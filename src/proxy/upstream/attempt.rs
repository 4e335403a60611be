//! One attempt to send a request over a connection, in either version of HTTP.

use std::task::{Context, Waker};

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use http::{Method, Request, Response};
use http_body::Body;
use hyper::client::conn::http1;
use tokio::task::AbortHandle;

use super::body::UpstreamBody;
use crate::server::{BoxError, IncomingBody, http2_error, prepare_http2_head, send_http2_body};

pub(super) struct Failure {
    pub error: BoxError,
    /// The request, if none of it was written.
    pub unsent: Option<Box<Request<UpstreamBody>>>,
}

/// A request that was handed to an HTTP/2 connection. Dropping it cancels the request.
pub(super) struct Http2Attempt {
    response: ResponseFuture,
    /// The task that sends the request's body.
    pub upload: Option<AbortHandle>,
}

pub(super) fn send_http1(
    sender: &mut http1::SendRequest<UpstreamBody>,
    request: Request<UpstreamBody>,
) -> impl Future<Output = Result<Response<IncomingBody>, Failure>> + use<> {
    futures_util::FutureExt::map(sender.try_send_request(request), |result| match result {
        Ok(response) => Ok(response.map(IncomingBody::http1)),
        Err(mut failure) => {
            let unsent = failure.take_message().map(Box::new);
            Err(Failure { error: failure.into_error().into(), unsent })
        }
    })
}

/// Returns a handle for one new stream, or the error with which the connection has ended.
pub(super) fn ready_sender(sender: &SendRequest<Bytes>) -> Result<SendRequest<Bytes>, h2::Error> {
    let mut sender = sender.clone();
    // A handle that has sent no request never has to wait.
    let _ = sender.poll_ready(&mut Context::from_waker(Waker::noop()))?;
    Ok(sender)
}

impl Http2Attempt {
    pub fn start(
        sender: &SendRequest<Bytes>,
        request: Box<Request<UpstreamBody>>,
    ) -> Result<Self, Failure> {
        let mut sender = match ready_sender(sender) {
            Ok(sender) => sender,
            Err(error) => return Err(Failure { error: http2_error(error), unsent: Some(request) }),
        };
        let (mut head, body) = request.into_parts();
        let has_body = !body.is_end_stream();
        let announces_length = has_body || expects_body(&head.method);
        let length = if announces_length { body.size_hint().exact() } else { None };
        prepare_http2_head(&mut head.headers, length);
        let (response, stream) = sender.send_request(Request::from_parts(head, ()), !has_body)?;
        // If sending the body fails, the response fails too.
        let upload = has_body.then(|| tokio::spawn(send_http2_body(body, stream, ())));
        Ok(Self { response, upload: upload.map(|task| task.abort_handle()) })
    }

    pub async fn response(mut self) -> Result<Response<IncomingBody>, Failure> {
        let response = (&mut self.response).await?;
        // The upload may go on after the head of the response.
        self.upload = None;
        Ok(response.map(IncomingBody::from_http2_upstream))
    }
}

impl Drop for Http2Attempt {
    fn drop(&mut self) {
        if let Some(upload) = &self.upload {
            upload.abort();
        }
    }
}

impl From<h2::Error> for Failure {
    fn from(error: h2::Error) -> Self {
        Self { error: http2_error(error), unsent: None }
    }
}

/// With any other method, even an empty body has its length announced (RFC 9110, section 8.6).
fn expects_body(method: &Method) -> bool {
    !matches!(*method, Method::GET | Method::HEAD | Method::DELETE | Method::OPTIONS)
}
