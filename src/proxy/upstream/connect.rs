//! Opens a connection to the upstream.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use http::uri::Scheme;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::AbortHandle;
use tokio_rustls::TlsConnector;

use crate::config::{UpstreamAddress, UpstreamConfig};
use crate::server::BoxError;
use crate::server::body::OutgoingBody;

pub struct Connector {
    address: UpstreamAddress,
    pub(super) h2c: bool,
    tls: Option<Tls>,
}

struct Tls {
    name: ServerName<'static>,
    any_version: TlsConnector,
    http1_only: TlsConnector,
}

pub(super) enum Opened {
    Http1(http1::SendRequest<OutgoingBody>, AbortHandle),
    Http2(http2::SendRequest<OutgoingBody>, StreamLimit),
}

/// How many streams the server allows at the moment.
pub(super) type StreamLimit = Box<dyn Fn() -> usize + Send + Sync>;

/// HTTP/2 has no `Upgrade`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Versions {
    Any,
    Http1,
}

impl Connector {
    pub fn new(config: &UpstreamConfig, tls: Option<ClientConfig>) -> Self {
        let tls = config.tls_name.clone().zip(tls).map(|(name, tls)| {
            let offering = |protocols: &[&str]| {
                let mut tls = tls.clone();
                tls.alpn_protocols = protocols.iter().map(|&protocol| protocol.into()).collect();
                TlsConnector::from(Arc::new(tls))
            };
            Tls {
                name,
                any_version: offering(&["h2", "http/1.1"]),
                http1_only: offering(&["http/1.1"]),
            }
        });
        Self { address: config.address.clone(), h2c: config.h2c, tls }
    }

    pub(super) fn scheme(&self) -> Scheme {
        if self.tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP }
    }

    /// For a request that came without a host.
    pub(super) fn default_host(&self) -> HeaderValue {
        let named = match &self.address {
            UpstreamAddress::Tcp { host, port } if !host.contains(':') => {
                format!("{host}:{port}").try_into().ok()
            }
            _ => None,
        };
        named.unwrap_or(HeaderValue::from_static("localhost"))
    }

    pub(super) async fn open(&self, versions: Versions) -> Result<Opened, BoxError> {
        let h2c = self.h2c && versions == Versions::Any;
        let stream = match &self.address {
            UpstreamAddress::Unix(path) => {
                return handshake(UnixStream::connect(path).await?, h2c).await;
            }
            UpstreamAddress::Tcp { host, port } => {
                TcpStream::connect((host.as_str(), *port)).await?
            }
        };
        stream.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return handshake(stream, h2c).await };
        let connector = if versions == Versions::Any { &tls.any_version } else { &tls.http1_only };
        let stream = connector.connect(tls.name.clone(), stream).await?;
        let h2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        handshake(stream, h2).await
    }
}

/// A connection's own errors reach the requests on it, so its task has nothing to report.
async fn handshake<I>(io: I, h2: bool) -> Result<Opened, BoxError>
where
    I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    const HEAD_BYTES: usize = 128 * 1024;
    // hyper's default of 100 is too few for a response that sets or clears many cookies.
    const HEADERS: usize = 500;
    let io = TokioIo::new(io);
    if h2 {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        // Many clients share the connection, and those that stop reading must not use up its window.
        builder.initial_stream_window_size(512 * 1024).initial_connection_window_size(1 << 30);
        builder.initial_max_send_streams(0);
        let (sender, connection) =
            builder.max_header_list_size(HEAD_BYTES as u32).handshake(io).await?;
        let connection = Arc::new(Mutex::new(Box::pin(connection)));
        let observed = Arc::downgrade(&connection);
        tokio::spawn(poll_fn(move |context| connection.lock().as_mut().poll(context)));
        let limit =
            move || observed.upgrade().map_or(0, |open| open.lock().current_max_send_streams());
        // The server would refuse streams beyond its limit, and hyper doesn't signal its settings.
        while limit() == 0 {
            if sender.is_closed() {
                return Err("it closed the connection without speaking HTTP/2".into());
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        return Ok(Opened::Http2(sender, Box::new(limit)));
    }
    let (sender, connection) = http1::Builder::new()
        .writev(false)
        .max_buf_size(HEAD_BYTES)
        .max_headers(HEADERS)
        .handshake(io)
        .await?;
    Ok(Opened::Http1(sender, tokio::spawn(connection.with_upgrades()).abort_handle()))
}
