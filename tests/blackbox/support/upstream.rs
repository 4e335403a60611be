//! The service behind the gate. The last segment of the path picks what it does:
//!
//! | segment | answer |
//! |---|---|
//! | a status | that status |
//! | `echo` | the request's body, trailers and content type, frame by frame |
//! | `events` | an event every 50 ms, for ever |
//! | `quiet` | one event, then silence |
//! | `flood` | events as fast as they are taken |
//! | `held` | 200, once [`MockUpstream::release`] is called |
//! | `socket` | a WebSocket that echoes short frames |
//! | `grpc-error` | a gRPC status in the head alone |
//! | `cookies` | 200 with 400 cookies |
//! | anything else | 200, after reading the whole request |

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body::Frame;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::watch;

use super::{Body, MockServer, Transport, body_channel, full, wait_until_steady};

pub struct MockUpstream {
    mock: MockServer,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    streams: AtomicUsize,
    streamed_bytes: AtomicUsize,
    released: watch::Sender<bool>,
}

impl MockUpstream {
    pub async fn start(transport: Transport<'_>) -> Self {
        let state = Arc::<State>::default();
        let shared = state.clone();
        let mock =
            MockServer::start(transport, move |request| answer(request, shared.clone())).await;
        Self { mock, state }
    }

    /// Returns how many event streams and WebSockets are still open.
    pub fn streams(&self) -> usize {
        self.state.streams.load(SeqCst)
    }

    pub fn streamed_bytes(&self) -> usize {
        self.state.streamed_bytes.load(SeqCst)
    }

    /// Waits until a flood has filled every buffer on its way, and returns the bytes sent by then.
    pub async fn wait_until_stalled(&self) -> usize {
        wait_until_steady("the flood to stall", || self.streamed_bytes()).await
    }

    pub fn release(&self) {
        self.state.released.send_replace(true);
    }
}

impl std::ops::Deref for MockUpstream {
    type Target = MockServer;

    fn deref(&self) -> &MockServer {
        &self.mock
    }
}

async fn answer(request: Request<Incoming>, state: Arc<State>) -> Response<Body> {
    let head = Response::builder();
    let events = |head: http::response::Builder, event: Bytes, pause| {
        head.header("content-type", "text/event-stream").body(repeat(event, pause, state.clone()))
    };
    let tick = Bytes::from("data: tick\n\n");
    let last = request.uri().path().rsplit('/').next().unwrap().to_owned();
    let response = match last.as_str() {
        "echo" => {
            let kind = request.headers().get("content-type").cloned();
            head.header("content-type", kind.unwrap_or("text/plain".parse().unwrap()))
                .body(request.into_body().map_err(Into::into).boxed_unsync())
        }
        "events" => events(head, tick, Duration::from_millis(50)),
        "quiet" => events(head, tick, Duration::from_secs(3600)),
        "flood" => events(head, vec![b':'; 64 << 10].into(), Duration::ZERO),
        // This answers at once, and keeps the request's body unread for as long as the answer lasts.
        "deaf" => {
            let unread = request.into_body();
            let keep = move |frame| {
                let _ = &unread;
                frame
            };
            events(head, tick, Duration::from_secs(3600))
                .map(|response| response.map(|body| body.map_frame(keep).boxed_unsync()))
        }
        "held" => {
            let _ = state.released.subscribe().wait_for(|&released| released).await;
            head.body(full("released"))
        }
        "socket" => {
            state.streams.fetch_add(1, SeqCst);
            tokio::spawn(async move {
                let _ = echo_frames(request).await;
                state.streams.fetch_sub(1, SeqCst);
            });
            let head = head.status(101).header("connection", "upgrade");
            head.header("upgrade", "websocket").body(full(""))
        }
        "grpc-error" => head
            .header("content-type", "application/grpc")
            .header("grpc-status", "5")
            .header("grpc-message", "no such order")
            .body(full("")),
        "cookies" => (0..400)
            .fold(head, |head, number| head.header("set-cookie", format!("c{number}=1")))
            .body(full("")),
        // Over HTTP/2, hyper would send the body even so.
        _ if request.method() == "HEAD" => head.header("content-length", 5).body(full("")),
        other => {
            let _ = request.into_body().collect().await;
            head.status(other.parse().unwrap_or(200)).body(full("hello"))
        }
    };
    response.unwrap()
}

fn repeat(event: Bytes, pause: Duration, state: Arc<State>) -> Body {
    let (sender, body) = body_channel();
    state.streams.fetch_add(1, SeqCst);
    tokio::spawn(async move {
        while sender.send(Frame::data(event.clone())).await.is_ok() {
            state.streamed_bytes.fetch_add(event.len(), SeqCst);
            if !pause.is_zero() {
                let _ = tokio::time::timeout(pause, sender.closed()).await;
            }
        }
        state.streams.fetch_sub(1, SeqCst);
    });
    body
}

async fn echo_frames(request: Request<Incoming>) -> std::io::Result<()> {
    let mut io = TokioIo::new(hyper::upgrade::on(request).await.map_err(std::io::Error::other)?);
    loop {
        let mut head = [0; 6];
        io.read_exact(&mut head).await?;
        let mut frame = vec![0; 2 + usize::from(head[1] & 0x7f)];
        frame[..2].copy_from_slice(&[head[0], head[1] & 0x7f]);
        io.read_exact(&mut frame[2..]).await?;
        io.write_all(&frame).await?;
    }
}
