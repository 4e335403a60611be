//! Sends requests over HTTP/1.1 or HTTP/2. Each request has its own connection.

use std::net::SocketAddr;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use http::{HeaderMap, HeaderName, Request, Response};
use http_body::Frame;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

use super::{Certificate, with_timeout};

type Error = Box<dyn std::error::Error + Send + Sync>;
pub type Body = UnsyncBoxBody<Bytes, Error>;

/// Builds a request. Awaiting the builder sends the request, and returns the whole [`Reply`].
pub struct RequestBuilder {
    address: SocketAddr,
    request: Request<Body>,
    http2: bool,
    trusted: Option<Certificate>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub trailers: HeaderMap,
}

impl RequestBuilder {
    pub fn new(address: SocketAddr, method: &str, path: &str) -> Self {
        let request = Request::builder().method(method).uri(path).body(full("")).unwrap();
        Self { address, request, http2: false, trusted: None }
    }

    pub fn token(self, token: &str) -> Self {
        self.header("authorization", &format!("Bearer {token}"))
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        let name: HeaderName = name.parse().unwrap();
        self.request.headers_mut().append(name, value.parse().unwrap());
        self
    }

    pub fn body(mut self, body: Body) -> Self {
        *self.request.body_mut() = body;
        self
    }

    pub fn http2(self, http2: bool) -> Self {
        Self { http2, ..self }
    }

    pub fn grpc(self) -> Self {
        self.http2(true).header("content-type", "application/grpc").header("te", "trailers")
    }

    pub fn tls(self, trusted: &Certificate) -> Self {
        Self { trusted: Some(trusted.clone()), ..self }
    }

    pub async fn outcome(self) -> String {
        self.await.outcome()
    }

    /// Sends the request, and returns as soon as the response's head has arrived.
    pub async fn open(self) -> Response<Incoming> {
        self.try_open().await.unwrap()
    }

    pub async fn try_open(self) -> Result<Response<Incoming>, Error> {
        with_timeout("a response", async {
            let stream = TcpStream::connect(self.address).await?;
            stream.set_nodelay(true)?;
            let Some(trusted) = &self.trusted else { return self.send_over(stream).await };
            let connector = trusted.connector(if self.http2 { "h2" } else { "http/1.1" });
            self.send_over(connector.connect("localhost".try_into()?, stream).await?).await
        })
        .await
    }

    async fn send_over(
        self,
        io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<Response<Incoming>, Error> {
        let mut request = self.request;
        let io = TokioIo::new(io);
        let host = request.headers_mut().remove("host").unwrap_or("app.example".parse()?);
        if self.http2 {
            let scheme = if self.trusted.is_some() { "https" } else { "http" };
            *request.uri_mut() =
                format!("{scheme}://{}{}", host.to_str()?, request.uri()).parse()?;
            let (mut sender, connection) = http2::handshake(TokioExecutor::new(), io).await?;
            tokio::spawn(connection);
            return Ok(sender.send_request(request).await?);
        }
        request.headers_mut().insert("host", host);
        let (mut sender, connection) = http1::handshake(io).await?;
        tokio::spawn(connection);
        Ok(sender.send_request(request).await?)
    }
}

impl IntoFuture for RequestBuilder {
    type Output = Reply;
    type IntoFuture = LocalBoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { Reply::read(self.open().await).await })
    }
}

impl Reply {
    pub async fn read(response: Response<Incoming>) -> Self {
        let (head, body) = response.into_parts();
        let body = with_timeout("the end of a body", body.collect()).await.unwrap();
        let trailers = body.trailers().cloned().unwrap_or_default();
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            trailers,
            body: body.to_bytes(),
        }
    }

    /// The status, followed by the error code if there is one: `200`, or `403 token_revoked`.
    /// Vault's routes have no error codes, so there the message follows: `403 permission denied`.
    pub fn outcome(&self) -> String {
        let body = self.json();
        match body["error"].as_str().or(body["errors"][0].as_str()) {
            Some(code) => format!("{} {code}", self.status),
            None => self.status.to_string(),
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

pub fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(Error::from).boxed_unsync()
}

/// Makes a body that the test feeds frame by frame. The body ends when the sender is dropped.
pub fn body_channel() -> (mpsc::Sender<Frame<Bytes>>, Body) {
    let (sender, mut receiver) = mpsc::channel(1);
    let frames = futures_util::stream::poll_fn(move |context| {
        receiver.poll_recv(context).map(|frame| frame.map(Ok))
    });
    (sender, StreamBody::new(frames).boxed_unsync())
}

pub async fn next_frame(body: &mut Incoming) -> Option<hyper::Result<Frame<Bytes>>> {
    with_timeout("a frame", body.frame()).await
}

/// The body must end in an error, so that no client mistakes it for a complete body.
pub async fn assert_body_aborted(body: Incoming) {
    assert!(with_timeout("a body to be aborted", body.collect()).await.is_err());
}
