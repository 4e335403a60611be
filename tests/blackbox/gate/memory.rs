//! Tests `limits.buffered_mib` and `limits.streams` against peers that stop reading.
//!
//! The floods here are small versions of the `memory` scenario of `scripts/faults`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;

use crate::support::*;

const MIB: usize = 1 << 20;
const LIMIT: usize = 16 * MIB;
const PAUSED: usize = 100;
/// What a paused transfer may cost outside the limit, if it has an HTTP/2 connection to itself.
const FIXED_COST: usize = 250_000;
static CHUNK: [u8; 64 * 1024] = [0; 64 * 1024];

/// One HTTP/2 connection that carries many requests, like that of a proxy in front.
#[derive(Clone)]
struct Multiplexer(http2::SendRequest<Body>);

impl Multiplexer {
    async fn connect(address: SocketAddr, stream_window: u32) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .initial_stream_window_size(stream_window)
            .initial_connection_window_size(1 << 30)
            .initial_max_send_streams(1024)
            .handshake(TokioIo::new(stream))
            .await
            .unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    async fn post(mut self, path: &str, body: Body) -> hyper::Result<Response<Incoming>> {
        let request = Request::post(format!("http://app.example{path}"))
            .header("authorization", format!("Bearer {}", token_for("alice")));
        with_timeout("a response", self.0.send_request(request.body(body).unwrap())).await
    }

    async fn open(&self, path: &str) -> Response<Incoming> {
        self.clone().post(path, full("")).await.unwrap()
    }

    async fn open_many(&self, path: &str, count: usize) -> Vec<Response<Incoming>> {
        join_all((0..count).map(|_| self.open(path))).await
    }
}

/// Makes bodies with no end, and counts the chunks that are taken from them.
#[derive(Default)]
struct Uploads(Arc<AtomicUsize>);

impl Uploads {
    fn body(&self) -> Body {
        let taken = self.0.clone();
        let chunks = futures_util::stream::repeat_with(move || {
            taken.fetch_add(1, SeqCst);
            Ok(Frame::data(Bytes::from_static(&CHUNK)))
        });
        StreamBody::new(chunks).boxed_unsync()
    }

    async fn wait_until_stalled(&self) {
        wait_until_steady("the uploads to stall", || self.0.load(SeqCst)).await;
    }
}

async fn fixture(http2_upstream: bool) -> Fixture {
    let fixture = Fixture::new().await.with("limits: {buffered_mib: 16}");
    if http2_upstream { fixture.with_http2_upstream() } else { fixture }
}

/// The memory that the gate has allocated and used. The pages of the binary are left out.
fn resident_bytes(gate: &Gate) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", gate.process.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<usize>().unwrap() * 1024
}

async fn assert_within_limit(gate: &Gate, before: usize) {
    let grown = resident_bytes(gate) - before;
    let reserved = gate.metric("buffered_bytes").await as usize;
    assert!(grown < LIMIT + PAUSED * FIXED_COST, "the gate grew by {} MiB", grown / MIB);
    assert!((1..=LIMIT).contains(&reserved), "{reserved} bytes are reserved");
}

/// Sends a large body through the gate and back.
async fn assert_echoes(request: RequestBuilder) {
    let body: Bytes = (0..MIB as u32 / 2).flat_map(u32::to_le_bytes).collect();
    let reply = request.token(&token_for("bob")).body(full(body.clone())).await;
    assert_eq!(reply.status, 200);
    assert!(reply.body == body);
}

async fn assert_others_are_served(gate: &Gate) {
    for http2 in [false, true] {
        assert_echoes(gate.request("POST", "/echo").http2(http2)).await;
    }
}

#[tokio::test]
async fn paused_http1_downloads_stay_within_the_limit() {
    for http2_upstream in [false, true] {
        let gate = fixture(http2_upstream).await.start().await;
        let before = resident_bytes(&gate);
        let token = token_for("alice");
        let _paused = join_all((0..PAUSED).map(|_| gate.raw_head("GET /flood", &token, ""))).await;
        wait_until("the downloads", async || gate.upstream.streams() == PAUSED).await;
        gate.upstream.wait_until_stalled().await;
        assert_within_limit(&gate, before).await;
        assert_others_are_served(&gate).await;
    }
}

#[tokio::test]
async fn paused_http2_downloads_stay_within_one_share_and_go_on_later() {
    for http2_upstream in [false, true] {
        let gate = fixture(http2_upstream).await.start().await;
        let before = resident_bytes(&gate);
        let client = Multiplexer::connect(gate.address, 65_535).await;
        let mut paused = client.open_many("/flood", PAUSED).await;
        gate.upstream.wait_until_stalled().await;
        assert_within_limit(&gate, before).await;
        assert!(gate.metric("buffered_bytes").await as usize <= LIMIT / 4);
        assert_others_are_served(&gate).await;

        let mut last = paused.pop().unwrap().into_body();
        let mut received = 0;
        while received < MIB {
            received += next_frame(&mut last).await.unwrap().unwrap().data_ref().unwrap().len();
        }
        drop((client, paused, last));
        gate.wait_for_metric("streams", 0.0).await;
    }
}

#[tokio::test]
async fn paused_downloads_over_tls_stay_within_the_limit() {
    let certificate = Certificate::for_loopback();
    let upstream = MockUpstream::start(Transport::Tls(&certificate, &["h2"])).await;
    let proxy = format!(
        "upstream: '{}', upstream_tls: {{ca_file: tls.crt}}, \
         tls: {{cert_file: tls.crt, key_file: tls.key}}",
        upstream.url
    );
    let gate = fixture(false).await.tls(&certificate).proxy(&proxy).start().await;
    let before = resident_bytes(&gate);
    let download = || gate.get("/flood").token(&token_for("alice")).tls(&certificate).open();
    let _paused = join_all((0..PAUSED).map(|_| download())).await;
    upstream.wait_until_stalled().await;
    assert_within_limit(&gate, before).await;
    assert_echoes(gate.request("POST", "/echo").tls(&certificate).http2(true)).await;
}

#[tokio::test]
async fn uploads_that_the_upstream_does_not_read_stay_within_the_limit() {
    for (http2, http2_upstream) in [(false, false), (false, true), (true, false), (true, true)] {
        let gate = fixture(http2_upstream).await.start().await;
        let before = resident_bytes(&gate);
        let uploads = Uploads::default();
        let upload = || gate.request("POST", "/held").token(&token_for("alice")).http2(http2);
        let paused = try_join_all((0..PAUSED).map(|_| upload().body(uploads.body()).try_open()));
        let measure = async {
            wait_until("the uploads", async || gate.upstream.requests().len() == PAUSED).await;
            uploads.wait_until_stalled().await;
            assert_within_limit(&gate, before).await;
            assert_eq!(gate.outcome(&token_for("bob")).await, OK);
        };
        tokio::select! {
            ended = paused => panic!("the uploads ended: {:?}", ended.err()),
            () = measure => {}
        }
    }
}

#[tokio::test]
async fn paused_uploads_do_not_hold_up_their_connection_and_give_their_memory_back() {
    let gate = Fixture::new().await.start().await;
    let client = Multiplexer::connect(gate.address, 65_535).await;
    let uploads = Uploads::default();
    let paused = try_join_all((0..8).map(|_| client.clone().post("/held", uploads.body())));
    let another = async {
        wait_until("the uploads", async || gate.upstream.requests().len() == 8).await;
        uploads.wait_until_stalled().await;
        client.clone().post("/", full(vec![0; 2 * MIB])).await.unwrap().status()
    };
    tokio::select! {
        ended = paused => panic!("the uploads ended: {:?}", ended.err()),
        status = another => assert_eq!(status, 200),
    }
    wait_until("the window to shrink", async || gate.metric("buffered_bytes").await <= MIB as f64)
        .await;
    drop(client);
    gate.wait_for_metric("buffered_bytes", 0.0).await;
}

#[tokio::test]
async fn a_stalled_upload_does_not_block_its_connection_when_memory_is_short() {
    // In the second case, quiet streams have taken all the large windows that the budget allows.
    for (limit, quiet_connections) in [(1, 0), (128, 12)] {
        let limits = format!("limits: {{buffered_mib: {limit}}}");
        let gate = fixture(true).await.with(&limits).start().await;
        let mut quiet = Vec::new();
        for _ in 0..quiet_connections {
            quiet.push(
                Multiplexer::connect(gate.address, 65_535).await.open_many("/quiet", 180).await,
            );
        }
        let client = Multiplexer::connect(gate.address, 65_535).await;
        let uploads = Uploads::default();
        let _stalled = client.clone().post("/deaf", uploads.body()).await.unwrap();
        uploads.wait_until_stalled().await;
        assert_eq!(client.post("/", full(vec![0; MIB])).await.unwrap().status(), 200);
    }
}

#[tokio::test]
async fn a_client_that_leaves_during_a_stalled_upload_frees_its_stream() {
    let gate = fixture(true).await.start().await;
    let socket = TcpStream::connect(gate.address).await.unwrap();
    let (mut sender, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    let request = Request::post("http://app.example/deaf")
        .header("authorization", format!("Bearer {}", token_for("alice")));
    let (response, mut upload) = sender.send_request(request.body(()).unwrap(), false).unwrap();
    upload.send_data(Bytes::from(vec![0; 16 * MIB]), false).unwrap();
    let _response = response.await.unwrap();
    wait_until_steady("the upload to stall", || gate.upstream.requests().len()).await;
    upload.send_reset(h2::Reason::CANCEL);
    gate.wait_for_metric("streams", 0.0).await;
    wait_until("the upstream's request to end", async || gate.upstream.streams() == 0).await;
}

#[tokio::test]
async fn a_thousand_quiet_streams_share_a_connection_under_the_smallest_limit() {
    let fixture = fixture(true).await.with("limits: {buffered_mib: 1}");
    let gate = fixture.start().await;
    let proxy = Multiplexer::connect(gate.address, 65_535).await;
    for response in &mut proxy.open_many("/quiet", 1000).await {
        let event = next_frame(response.body_mut()).await.unwrap().unwrap();
        assert_eq!(event.data_ref().unwrap(), "data: tick\n\n");
    }
    assert_others_are_served(&gate).await;
}

#[tokio::test]
async fn a_stream_over_the_limit_is_refused_but_a_connections_first_is_not() {
    let gate = Fixture::new().await.with("limits: {streams: 3}").start().await;
    let client = Multiplexer::connect(gate.address, 65_535).await;
    let mut open = client.open_many("/quiet", 3).await;
    assert_eq!(gate.metric("streams").await, 3.0);
    let refusal = Reply::read(client.open("/").await).await;
    assert_eq!(refusal.outcome(), "503 overloaded");
    assert_eq!(refusal.header("retry-after"), Some("1"));
    assert_eq!(gate.upstream.requests().len(), 3);
    assert_others_are_served(&gate).await;

    open.pop();
    gate.wait_for_metric("streams", 2.0).await;
    assert_eq!(client.open("/").await.status(), 200);
}

#[tokio::test]
async fn a_response_keeps_its_stream_until_it_is_read_and_a_refusal_does_not() {
    let routes = "routes: [{path: /open, public: true}]";
    let gate = Fixture::new().await.with(routes).start().await;
    let never_reads = Multiplexer::connect(gate.address, 0).await;
    let unread = [never_reads.open("/open").await, never_reads.open("/closed").await];
    assert_eq!(unread.each_ref().map(Response::status), [200, 403]);
    assert_eq!(gate.metric("streams").await, 1.0);
}

#[tokio::test]
async fn a_connection_full_of_unread_refusals_is_closed_when_there_are_too_many() {
    let limits = "limits: {streams: 100}";
    let mut gate = Fixture::new().await.with(limits).with("log: {level: debug}").start().await;
    gate.reconfigure("routes: [{path: /open, public: true}]").await;
    let never_reads = Multiplexer::connect(gate.address, 0).await;
    let _unread = join_all((0..500).map(|_| never_reads.clone().post("/closed", full("")))).await;
    let cause = "closed to free the memory of streams that it does not use";
    gate.wait_for_log_line(json!({"cause": cause})).await;
}

#[tokio::test]
async fn a_check_that_finds_no_room_is_denied_and_not_failed() {
    let checks = "checks: [{listen: '127.0.0.1:0', protocol: envoy-grpc}]";
    let fixture = Fixture::new().await.with(checks).with("limits: {buffered_mib: 1}");
    let mut gate = fixture.start().await;
    let address = gate.listener("envoy-grpc").await;
    let check = |body| {
        let path = "/envoy.service.auth.v3.Authorization/Check";
        RequestBuilder::new(address, "POST", path).grpc().body(body)
    };
    let (sender, unfinished) = body_channel();
    sender.send(Frame::data(vec![0; MIB / 2].into())).await.unwrap();
    let refused = async {
        let is_full = async || gate.metric("buffered_bytes").await > 0.4 * MIB as f64;
        wait_until("the budget to fill", is_full).await;
        check(full(vec![0; MIB - 1])).await
    };
    let reply = tokio::select! {
        reply = check(unfinished).into_future() => panic!("{reply:?}"),
        reply = refused => reply,
    };
    assert_eq!(reply.trailers["grpc-status"], "0");
    assert_contains(&reply.text(), r#""error":"overloaded""#);
    gate.wait_for_audit(json!({"reason": "overloaded", "status": 403})).await;
}

#[tokio::test]
async fn a_large_head_needs_room_and_a_usual_one_does_not() {
    let gate = Fixture::new().await.with("limits: {buffered_mib: 1}").start().await;
    let padding = format!("X: {}\r\n", "x".repeat(60_000));
    let mut idle = Vec::new();
    for _ in 0..8 {
        let mut connection = gate.raw_head("GET /", &token_for("alice"), &padding).await;
        assert_contains(&connection.read_head().await, "HTTP/1.1 200");
        idle.push(connection);
    }
    assert_eq!(gate.metric("buffered_bytes").await, MIB as f64);
    let mut refused = gate.raw(format!("GET / HTTP/1.1\r\n{padding}\r\n")).await;
    assert_eq!(refused.read_to_end().await, b"");
    assert_others_are_served(&gate).await;
}

#[tokio::test]
async fn the_authority_keeps_request_bodies_within_the_limit() {
    let fixture =
        Fixture::new().await.with(&Authority::section("")).with("limits: {buffered_mib: 1}");
    let mut gate = fixture.start().await;
    let address = gate.listener("authority").await;
    let post =
        |length| RequestBuilder::new(address, "POST", "/tokens").body(full(vec![b' '; length]));
    let mut unfinished = RawConnection::connect(address).await;
    unfinished
        .send(format!("POST /tokens HTTP/1.1\r\nHost: a\r\nContent-Length: {MIB}\r\n\r\n"))
        .await;
    unfinished.send(vec![b' '; MIB - 1]).await;
    let is_full = async || gate.metric("buffered_bytes").await > 0.9 * MIB as f64;
    wait_until("the budget to fill", is_full).await;
    assert_eq!(post(MIB / 2).outcome().await, "503 overloaded");
    assert_eq!(post(1000).await.status, 403);

    // A body that never ends loses its room.
    assert_contains(&unfinished.read_head().await, "HTTP/1.1 408");
    assert_eq!(post(MIB / 2).await.status, 403);
}
