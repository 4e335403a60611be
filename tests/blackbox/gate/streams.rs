//! Tests WebSockets, event streams and gRPC, and how a revocation ends them.

use bytes::Bytes;
use http_body::Frame;
use hyper::body::Incoming;
use tokio::sync::mpsc::Sender;

use crate::support::*;

/// One open stream of each kind. All of them use the same token.
struct Streams {
    socket: RawConnection,
    events: [Incoming; 2],
    grpc_request: Sender<Frame<Bytes>>,
    grpc_response: Incoming,
}

impl Streams {
    async fn open(gate: &Gate, prefix: &str, token: &str) -> Self {
        let events = async |path, http2| {
            gate.get(&format!("{prefix}/{path}")).token(token).http2(http2).open().await.into_body()
        };
        let (sender, body) = body_channel();
        let request =
            gate.request("POST", &format!("{prefix}/echo")).token(token).grpc().body(body);
        Self {
            socket: gate.websocket(&format!("{prefix}/socket"), token).await,
            events: [events("quiet", false).await, events("events", true).await],
            grpc_request: sender,
            grpc_response: request.open().await.into_body(),
        }
    }

    async fn assert_alive(&mut self) {
        self.socket.send_message("still here").await;
        assert_eq!(self.socket.read_message().await, (WEBSOCKET_TEXT, b"still here".into()));
        self.grpc_request.send(Frame::data("ping".into())).await.unwrap();
        assert_eq!(
            next_frame(&mut self.grpc_response).await.unwrap().unwrap().data_ref().unwrap(),
            "ping"
        );
        next_frame(&mut self.events[1]).await.unwrap().unwrap();
    }

    async fn assert_cut(mut self, code: &str, grpc_status: &str) {
        let policy_violation = [&1008_u16.to_be_bytes(), code.as_bytes()].concat();
        assert_eq!(self.socket.read_message().await, (WEBSOCKET_CLOSE, policy_violation));
        assert!(self.socket.read_to_end().await.is_empty());
        let last = next_frame(&mut self.grpc_response).await.unwrap().unwrap();
        assert_eq!(last.trailers_ref().unwrap()["grpc-status"], grpc_status);
        for events in self.events {
            assert_body_aborted(events).await;
        }
    }
}

#[tokio::test]
async fn a_warrant_cuts_the_open_streams_of_its_target_and_revokes_the_token() {
    let gate = Fixture::new().await.with_http2_upstream().start().await;
    let token = token_for("alice");
    let alice = Streams::open(&gate, "", &token).await;
    let mut bob = Streams::open(&gate, "", &token_for("bob")).await;
    gate.set_warrants(&["{id: w, match: {subject: alice}}"]).await;
    alice.assert_cut("token_revoked", "7").await;
    wait_until("only Bob's streams to be left", async || gate.upstream.streams() == 3).await;
    bob.assert_alive().await;
    assert_eq!(gate.metric(r#"streams_closed_total{reason="token_revoked"}"#).await, 4.0);
    gate.wait_for_audit(json!({"event": "stream_closed", "subject": "alice", "path": "/socket"}))
        .await;
    gate.set_warrants(&[]).await;
    assert_eq!(gate.outcome(&token).await, REVOKED);
}

#[tokio::test]
async fn a_revocation_a_deny_warrant_or_a_removed_key_cuts_open_streams() {
    let gate = Fixture::new().await.with_http2_upstream().start().await;
    let deny = warrants(&["{id: w, action: deny, match: {token_id: t2, ip: 127.0.0.1}}"]);
    for (id, file, content, code, grpc_status) in [
        ("t1", "revoked.txt", "t1\n".into(), "token_revoked", "7"),
        ("t2", "warrants.yaml", deny, "request_denied", "7"),
        ("t3", "secret.key", "x".repeat(32), "token_invalid", "16"),
    ] {
        let streams = Streams::open(&gate, "", &token(json!({"jti": id}))).await;
        gate.save(file, content);
        streams.assert_cut(code, grpc_status).await;
    }
}

#[tokio::test]
async fn an_interception_on_another_request_cuts_open_streams() {
    let gate = Fixture::new()
        .await
        .with_http2_upstream()
        .warrants(&["{id: w, match: {status: 418}}"])
        .start()
        .await;
    let token = token_for("alice");
    let streams = Streams::open(&gate, "", &token).await;
    assert_eq!(gate.get("/418").token(&token).outcome().await, "418");
    streams.assert_cut("token_revoked", "7").await;
}

#[tokio::test]
async fn streams_end_at_expiry_unless_their_route_opts_out() {
    let routes = "routes: [{path: /lasting/**, close_at_expiry: false}, {path: /**}]";
    let gate = Fixture::new()
        .await
        .with_http2_upstream()
        .with(routes)
        .secret_issuer("leeway: 0s")
        .start()
        .await;
    let expires = now() + 4;
    let token = token(json!({"exp": expires}));
    let mut lasting = Streams::open(&gate, "/lasting", &token).await;
    let mut download = gate.raw_head("GET /held", &token, "").await;
    Streams::open(&gate, "", &token).await.assert_cut("token_expired", "16").await;
    assert!(now() >= expires);
    lasting.assert_alive().await;
    gate.upstream.release();
    assert_contains(&download.read_through("released").await, "HTTP/1.1 200");

    gate.set_warrants(&["{id: w, match: {subject: alice}}"]).await;
    lasting.assert_cut("token_revoked", "7").await;
}

#[tokio::test]
async fn a_stream_that_outlived_its_token_is_still_cut_by_a_revocation_file() {
    let routes = "routes: [{path: /**, close_at_expiry: false}]";
    let gate = Fixture::new()
        .await
        .with_http2_upstream()
        .with(routes)
        .secret_issuer("leeway: 0s")
        .start()
        .await;
    let expires = now() + 3;
    let tokens = ["t1", "t2"].map(|id| token(json!({"exp": expires, "jti": id})));
    let first = Streams::open(&gate, "", &tokens[0]).await;
    let second = Streams::open(&gate, "", &tokens[1]).await;
    gate.wait_for_outcome(&tokens[0], EXPIRED).await;
    gate.save("revoked.txt", format!("t1\nt2 {expires}\n"));
    first.assert_cut("token_revoked", "7").await;
    second.assert_cut("token_revoked", "7").await;
}

#[tokio::test]
async fn a_client_that_has_stopped_reading_is_cut_too() {
    for fixture in [Fixture::new().await, Fixture::new().await.with_http2_upstream()] {
        let gate = fixture.start().await;
        let token = token_for("alice");
        let _http1 = gate.raw_head("GET /flood", &token, "").await;
        let _http2 = gate.get("/flood").token(&token).http2(true).open().await;
        wait_until("both streams", async || gate.upstream.streams() == 2).await;
        gate.upstream.wait_until_stalled().await;
        gate.set_warrants(&["{id: w, match: {subject: alice}}"]).await;
        wait_until("the upstream's streams to end", async || gate.upstream.streams() == 0).await;
    }
}

#[tokio::test]
async fn a_long_poll_is_refused_when_a_warrant_arrives_before_its_answer() {
    let gate = Fixture::new().await.start().await;
    let mut poll = gate.raw_head("GET /held", &token_for("alice"), "").await;
    wait_until("the request", async || !gate.upstream.requests().is_empty()).await;
    gate.set_warrants(&["{id: w, match: {subject: alice}}"]).await;
    assert_contains(&poll.read_through("token_revoked").await, "HTTP/1.1 403");
}

#[tokio::test]
async fn grpc_statuses_are_kept_in_trailers_and_in_a_lone_head() {
    let gate = Fixture::new().await.with_http2_upstream().start().await;
    let token = token_for("alice");
    let (sender, body) = body_channel();
    tokio::spawn(async move {
        let status = [("grpc-status".parse().unwrap(), 0.into())];
        sender.send(Frame::data("message".into())).await.unwrap();
        sender.send(Frame::trailers(status.into_iter().collect())).await.unwrap();
    });
    let reply = gate.request("POST", "/echo").token(&token).grpc().body(body).await;
    assert_eq!(reply.text(), "message");
    assert_eq!(reply.trailers["grpc-status"], "0");
    assert_eq!(gate.upstream.last().header("te"), ["trailers"]);

    for (token, status) in [(token.as_str(), "5"), ("nonsense", "16")] {
        let response = gate.request("POST", "/grpc-error").token(token).grpc().open().await;
        assert_eq!(response.status(), 200);
        assert_eq!(response.headers()["grpc-status"], status);
        assert!(http_body::Body::is_end_stream(response.body()), "the head must end the stream");
    }
}

#[tokio::test]
async fn a_websocket_needs_a_token_and_its_close_reaches_the_upstream() {
    let gate = Fixture::new().await.start().await;
    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n";
    assert_contains(
        &gate.raw_head("GET /socket", "x", upgrade).await.read_head().await,
        "HTTP/1.1 401",
    );

    // An upstream that declines leaves an ordinary connection, where each request is checked.
    let mut declined = gate.raw_head("GET /", &token_for("alice"), upgrade).await;
    declined.read_through("hello").await;
    declined.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    assert_contains(&declined.read_head().await, "HTTP/1.1 401");

    drop(gate.websocket("/socket", &token_for("alice")).await);
    assert_eq!(gate.upstream.last().header("sec-websocket-version"), ["13"]);
    wait_until("the upstream's socket to close", async || gate.upstream.streams() == 0).await;
    gate.wait_for_metric("connections", 1.0).await;
}

#[tokio::test]
async fn a_cut_spares_other_callers_on_the_same_connections() {
    let gate = Fixture::new().await.with_http2_upstream().with("workers: 1").start().await;
    let io = hyper_util::rt::TokioIo::new(RawConnection::connect(gate.address).await.0);
    let executor = hyper_util::rt::TokioExecutor::new();
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(executor, io).await.unwrap();
    tokio::spawn(connection);
    let mut open = async |path: &str, subject| {
        let request = http::Request::get(format!("http://app.example{path}"))
            .header("authorization", format!("Bearer {}", token_for(subject)));
        with_timeout("a response", sender.send_request(request.body(full("")).unwrap()))
            .await
            .unwrap()
    };
    let alice = open("/flood", "alice").await;
    let mut bob = open("/quiet", "bob").await;
    gate.upstream.wait_until_stalled().await;
    gate.set_warrants(&["{id: w, match: {subject: alice}}"]).await;
    wait_until("Alice's stream to end", async || gate.upstream.streams() == 1).await;
    assert_body_aborted(alice.into_body()).await;
    next_frame(bob.body_mut()).await.unwrap().unwrap();
    assert_eq!(open("/", "bob").await.status(), 200);
    assert_eq!((gate.upstream.connections(), gate.upstream.streams()), (1, 1));
}
