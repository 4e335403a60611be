//! Runs an HTTP server on loopback that records each request.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use http::{HeaderMap, Request, Response, Version};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};

use super::{Body, Certificate};

pub enum Transport<'a> {
    Plain,
    /// The second field lists the protocols to offer by ALPN.
    Tls(&'a Certificate, &'a [&'a str]),
    Unix(&'a std::path::Path),
}

/// Speaks HTTP/1.1 and HTTP/2 until the test ends.
pub struct MockServer {
    pub url: String,
    record: Arc<Record>,
}

#[derive(Default)]
struct Record {
    requests: Mutex<Vec<RecordedRequest>>,
    connections: AtomicUsize,
}

/// The head of a request as it arrived.
#[derive(Clone, Debug)]
pub struct RecordedRequest {
    pub method: String,
    pub uri: http::Uri,
    pub version: Version,
    pub headers: HeaderMap,
}

impl MockServer {
    pub async fn start<F>(
        transport: Transport<'_>,
        answer: impl Fn(Request<Incoming>) -> F + Clone + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let record = Arc::<Record>::default();
        let shared = record.clone();
        let tls = match transport {
            Transport::Plain => None,
            Transport::Tls(certificate, protocols) => Some(certificate.acceptor(protocols)),
            Transport::Unix(path) => {
                let listener = UnixListener::bind(path).unwrap();
                tokio::spawn(async move {
                    while let Ok((stream, _)) = listener.accept().await {
                        tokio::spawn(serve(stream, shared.clone(), answer.clone()));
                    }
                });
                return Self { url: format!("unix:{}", path.display()), record };
            }
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let tls = tls.clone();
                let record = shared.clone();
                let answer = answer.clone();
                let _ = stream.set_nodelay(true);
                tokio::spawn(async move {
                    let Some(tls) = tls else { return serve(stream, record, answer).await };
                    if let Ok(stream) = tls.accept(stream).await {
                        serve(stream, record, answer).await;
                    }
                });
            }
        });
        Self { url, record }
    }

    pub fn requests(&self) -> Vec<RecordedRequest> {
        self.record.requests.lock().clone()
    }

    pub fn last(&self) -> RecordedRequest {
        self.record.requests.lock().last().expect("no request has arrived").clone()
    }

    /// Returns how many connections clients have opened so far.
    pub fn connections(&self) -> usize {
        self.record.connections.load(SeqCst)
    }
}

impl RecordedRequest {
    /// Returns every line of a header, so that a second line can't go unnoticed.
    pub fn header(&self, name: &str) -> Vec<&str> {
        self.headers.get_all(name).iter().map(|value| value.to_str().unwrap()).collect()
    }
}

async fn serve<F>(
    io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    record: Arc<Record>,
    answer: impl Fn(Request<Incoming>) -> F,
) where
    F: Future<Output = Response<Body>> + Send + 'static,
{
    record.connections.fetch_add(1, SeqCst);
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        record.requests.lock().push(RecordedRequest {
            method: request.method().to_string(),
            uri: request.uri().clone(),
            version: request.version(),
            headers: request.headers().clone(),
        });
        let response = answer(request);
        async { Ok::<_, Infallible>(response.await) }
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().max_headers(1000);
    // With the default window, one unread upload would block all others on its connection.
    builder.http2().max_header_list_size(1 << 20).initial_connection_window_size(1 << 30);
    let _ = builder.serve_connection_with_upgrades(TokioIo::new(io), service).await;
}
