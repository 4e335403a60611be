//! Opens a connection to the upstream: the socket, then TLS if it is configured, and then HTTP.

use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use http::uri::Scheme;
use http::{HeaderValue, Version};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::AbortHandle;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::attempt::ready_sender;
use super::body::UpstreamBody;
use super::connection_log::ConnectionLog;
use super::dial::Dialer;
use crate::config::{Timeouts, UpstreamAddress, UpstreamConfig};
use crate::policy::describe;
use crate::server::{BoxError, Http1Io, ReadLimit, TLS_SEND_BUFFER, configure_socket, http2_error};

const MAX_HEAD_BYTES: usize = 128 * 1024;
/// hyper's default of 100 is too few for a response that sets or clears many cookies.
const MAX_HEADERS: usize = 500;
/// Many clients share an HTTP/2 connection. Those that stop reading must not use up its window.
/// This promises no memory, because the windows of the streams are the tighter limit.
const CONNECTION_WINDOW: u32 = 1 << 30;
const SETTINGS_POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Knows how to reach the upstream. All workers share one connector.
pub struct Connector {
    address: UpstreamAddress,
    /// The upstream's address as it is written in the log.
    name: Arc<str>,
    h2c: bool,
    tls: Option<Tls>,
    dialer: Dialer,
}

struct Tls {
    server_name: ServerName<'static>,
    any_version: TlsConnector,
    http1_only: TlsConnector,
}

/// The versions of HTTP that a request can be sent with.
#[derive(Clone, Copy, PartialEq)]
pub enum Versions {
    Any,
    /// A WebSocket handshake needs HTTP/1, because HTTP/2 has no `Upgrade`.
    Http1,
}

pub(super) enum Opened {
    Http1(Http1Connection),
    Http2(Http2Connection),
}

pub(super) struct Http1Connection {
    pub sender: http1::SendRequest<UpstreamBody>,
    /// The task that does the connection's I/O. Aborting it closes the socket.
    pub task: AbortHandle,
    pub read_limit: Arc<ReadLimit>,
    pub age: Age,
    pub log: Arc<ConnectionLog>,
}

pub(super) struct Http2Connection {
    pub sender: h2::client::SendRequest<Bytes>,
    /// The window of each of its streams.
    pub stream_window: u32,
    pub age: Age,
    pub log: Arc<ConnectionLog>,
}

/// Says when a connection is too old for new requests. Only a new connection looks up the
/// upstream's name, so without this limit steady traffic would never follow a name that moves.
pub(super) struct Age {
    opened: Instant,
    limit: Duration,
}

impl Age {
    /// The limit is up to a quarter less than `max`, so that connections which were opened together
    /// are not all replaced together.
    fn start(max: Duration) -> Self {
        Self { opened: Instant::now(), limit: max - (max / 4).mul_f64(fastrand::f64()) }
    }

    pub fn is_over_limit(&self, now: Instant) -> bool {
        now - self.opened >= self.limit
    }
}

impl Http2Connection {
    /// This is true from the upstream's GOAWAY on.
    pub fn is_closed(&self) -> bool {
        ready_sender(&self.sender).is_err()
    }
}

impl Connector {
    pub fn new(config: &UpstreamConfig, tls: Option<ClientConfig>) -> Self {
        let tls = config.tls_name.clone().zip(tls).map(|(server_name, tls)| Tls {
            server_name,
            any_version: tls_connector(&tls, &["h2", "http/1.1"]),
            http1_only: tls_connector(&tls, &["http/1.1"]),
        });
        let name = match &config.address {
            UpstreamAddress::Tcp { host, port } if host.contains(':') => format!("[{host}]:{port}"),
            UpstreamAddress::Tcp { host, port } => format!("{host}:{port}"),
            UpstreamAddress::Unix(path) => format!("unix:{}", path.display()),
        };
        Self {
            address: config.address.clone(),
            name: name.into(),
            h2c: config.h2c,
            tls,
            dialer: Dialer::default(),
        }
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    /// Whether the upstream speaks HTTP/2 from the first byte, without TLS.
    pub(super) fn is_h2c(&self) -> bool {
        self.h2c
    }

    pub(super) fn scheme(&self) -> Scheme {
        if self.tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP }
    }

    /// The host for a request that came without one.
    pub(super) fn default_host(&self) -> HeaderValue {
        if let UpstreamAddress::Tcp { host, port } = &self.address
            && !host.contains(':')
            && let Ok(value) = HeaderValue::try_from(format!("{host}:{port}"))
        {
            return value;
        }
        HeaderValue::from_static("localhost")
    }

    pub(super) async fn open(
        &self,
        versions: Versions,
        stream_window: u32,
        timeouts: &Timeouts,
    ) -> Result<Opened, BoxError> {
        tracing::debug!(upstream = self.name(), "connecting to the upstream");
        let age = Age::start(timeouts.upstream_age);
        let without_tls =
            if self.h2c && versions == Versions::Any { Version::HTTP_2 } else { Version::HTTP_11 };
        let stream = match &self.address {
            UpstreamAddress::Unix(path) => {
                let stream = UnixStream::connect(path).await?;
                return self.start_http(stream, without_tls, stream_window, age).await;
            }
            UpstreamAddress::Tcp { host, port } => {
                self.dialer.connect(host, *port, timeouts.connect).await?
            }
        };
        configure_socket(&stream)?;
        let Some(tls) = &self.tls else {
            return self.start_http(stream, without_tls, stream_window, age).await;
        };

        let mut stream = tls.connect(stream, versions).await.inspect_err(|error| {
            tracing::debug!(
                upstream = self.name(),
                cause = describe(error),
                "TLS handshake with the upstream failed"
            );
        })?;
        let (_, session) = stream.get_mut();
        session.set_buffer_limit(Some(TLS_SEND_BUFFER));
        let negotiated =
            if session.alpn_protocol() == Some(b"h2") { Version::HTTP_2 } else { Version::HTTP_11 };
        self.start_http(stream, negotiated, stream_window, age).await
    }

    async fn start_http<I>(
        &self,
        io: I,
        version: Version,
        stream_window: u32,
        age: Age,
    ) -> Result<Opened, BoxError>
    where
        I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let log = ConnectionLog::new(self.name.clone());
        let opened = if version == Version::HTTP_2 {
            Opened::Http2(start_http2(io, stream_window, age, log.clone()).await?)
        } else {
            Opened::Http1(start_http1(io, age, log.clone()).await?)
        };
        log.opened(version);
        Ok(opened)
    }
}

impl Tls {
    fn connect(
        &self,
        stream: TcpStream,
        versions: Versions,
    ) -> impl Future<Output = std::io::Result<TlsStream<TcpStream>>> + use<> {
        let connector = match versions {
            Versions::Any => &self.any_version,
            Versions::Http1 => &self.http1_only,
        };
        connector.connect(self.server_name.clone(), stream)
    }
}

fn tls_connector(config: &ClientConfig, alpn_protocols: &[&str]) -> TlsConnector {
    let mut config = config.clone();
    config.alpn_protocols = alpn_protocols.iter().map(|&protocol| protocol.into()).collect();
    TlsConnector::from(Arc::new(config))
}

async fn start_http1<I>(
    io: I,
    age: Age,
    log: Arc<ConnectionLog>,
) -> Result<Http1Connection, BoxError>
where
    I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let read_limit = Arc::<ReadLimit>::default();
    let (sender, connection) = http1::Builder::new()
        .writev(true)
        .max_buf_size(MAX_HEAD_BYTES)
        .max_headers(MAX_HEADERS)
        .handshake(TokioIo::new(Http1Io::new(io, read_limit.clone())))
        .await?;
    let task = spawn_driver(connection.with_upgrades(), log.clone());
    Ok(Http1Connection { sender, task, read_limit, age, log })
}

async fn start_http2<I>(
    io: I,
    stream_window: u32,
    age: Age,
    log: Arc<ConnectionLog>,
) -> Result<Http2Connection, BoxError>
where
    I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let (sender, connection) = h2::client::Builder::new()
        .initial_window_size(stream_window)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .initial_max_send_streams(0)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .enable_push(false)
        .handshake(io)
        .await
        .map_err(http2_error)?;
    spawn_driver(connection, log.clone());
    let connection = Http2Connection { sender, stream_window, age, log };

    // The upstream would refuse streams beyond its limit, so no request is sent before that limit
    // is known. h2 does not signal the arrival of the upstream's settings.
    while connection.sender.current_max_send_streams() == 0 {
        if connection.is_closed() {
            return Err("it closed the connection without speaking HTTP/2".into());
        }
        tokio::time::sleep(SETTINGS_POLL_INTERVAL).await;
    }
    Ok(connection)
}

/// Runs a connection in a task of its own. The requests on the connection get its error too,
/// so the task has to tell only the log.
fn spawn_driver<E: Error + 'static>(
    connection: impl Future<Output = Result<(), E>> + Send + 'static,
    log: Arc<ConnectionLog>,
) -> AbortHandle {
    let driver = connection.map(move |result| {
        if let Err(error) = result {
            log.note_error(&error);
        }
    });
    tokio::spawn(driver).abort_handle()
}
