//! Tests each timeout, and that no timeout ends a request that is making progress.

use std::time::Duration;

use http_body::Frame;

use crate::support::*;

#[tokio::test]
async fn a_head_that_trickles_in_or_never_starts_times_out() {
    let gate = Fixture::new().await.with("timeouts: {head: 500ms, idle: 1h}").start().await;
    let mut silent = RawConnection::connect(gate.address).await;
    let first = gate.raw("GET / HTTP/1.1\r\nX: ").await;
    let mut second = gate.raw_head("GET /", &token_for("alice"), "").await;
    second.read_through("hello").await;
    second.send("GET / HTTP/1.1\r\nX: ").await;
    for mut slow in [first, second] {
        slow.send_until_closed(b"x").await;
    }
    assert!(silent.read_to_end().await.is_empty());
}

#[tokio::test]
async fn an_idle_connection_is_closed_in_either_version() {
    let gate = Fixture::new().await.with("timeouts: {idle: 300ms, head: 2s}").start().await;
    let mut http1 = gate.raw_head("GET /", &token_for("alice"), "").await;
    let mut http2 = gate.raw("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").await;
    assert!(http1.read_to_end().await.ends_with(b"hello"));
    http2.read_to_end().await;
    gate.wait_for_metric("connections", 0.0).await;
}

#[tokio::test]
async fn an_upstream_that_does_not_answer_gives_504() {
    let gate = Fixture::new().await.with("timeouts: {response: 300ms}").start().await;
    for http2 in [false, true] {
        let request = gate.get("/held").token(&token_for("alice")).http2(http2);
        assert_eq!(request.outcome().await, "504 upstream_timeout");
    }
}

#[tokio::test]
async fn events_outlast_every_timeout_and_only_silence_ends_a_stream() {
    let timeouts = "timeouts: {head: 1s, idle: 1s, response: 1s, stream_idle: 1s}";
    let gate = Fixture::new().await.with(timeouts).start().await;
    let token = token_for("alice");
    let mut busy = gate.get("/events").token(&token).open().await.into_body();
    let mut quiet = gate.get("/quiet").token(&token).open().await.into_body();
    let mut socket = gate.websocket("/socket", &token).await;
    // The upstream sends nothing more, so this event can't have waited for a buffer to fill.
    assert_eq!(
        next_frame(&mut quiet).await.unwrap().unwrap().data_ref().unwrap(),
        "data: tick\n\n"
    );
    for _ in 0..55 {
        next_frame(&mut busy).await.unwrap().unwrap();
    }
    assert_body_aborted(quiet).await;
    let (opcode, reason) = socket.read_message().await;
    assert_eq!((opcode, &reason[..2]), (WEBSOCKET_CLOSE, &GOING_AWAY.to_be_bytes()[..]));
}

#[tokio::test]
async fn a_slow_upload_is_not_timed_out_while_it_moves() {
    let timeouts = "timeouts: {head: 1s, idle: 1s, response: 1s, stream_idle: 1s}";
    let gate = Fixture::new().await.with(timeouts).start().await;
    let mut upload = gate.raw_head("POST /", &token_for("alice"), "Content-Length: 40\r\n").await;
    for _ in 0..40 {
        tokio::time::sleep(Duration::from_millis(50)).await;
        upload.send("x").await;
    }
    assert_contains(&upload.read_head().await, "HTTP/1.1 200");
}

#[tokio::test]
async fn a_stalled_upload_is_the_clients_fault_and_a_finished_one_is_not() {
    let gate = Fixture::new().await.with("timeouts: {response: 300ms}").start().await;
    for (path, body, status) in [("/", "x", "HTTP/1.1 408"), ("/held", "xx", "HTTP/1.1 504")] {
        let request = format!("POST {path}");
        let mut upload =
            gate.raw_head(&request, &token_for("alice"), "Content-Length: 2\r\n").await;
        upload.send(body).await;
        assert_contains(&upload.read_head().await, status);
    }
    assert_eq!(gate.metric(r#"upstream_errors_total{reason="upstream_timeout"}"#).await, 1.0);
}

const MINIMUM_RATE: &str = "timeouts: {body: 500ms}";

/// Makes a body that sends a byte every 50 ms, which is a fifth of the default minimum rate.
fn dripping(bytes: usize) -> Body {
    let (sender, body) = body_channel();
    tokio::spawn(async move {
        for _ in 0..bytes {
            if sender.send(Frame::data("x".into())).await.is_err() {
                return;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    });
    body
}

#[tokio::test]
async fn a_body_that_drips_is_ended_before_and_after_the_responses_head() {
    let gate = Fixture::new().await.with(MINIMUM_RATE).start().await;
    for http2 in [false, true] {
        let post = |path| {
            let request = gate.request("POST", path).token(&token_for("alice"));
            request.http2(http2).body(dripping(usize::MAX))
        };
        assert_eq!(post("/").outcome().await, "408 request_timeout");
        assert_body_aborted(post("/echo").open().await.into_body()).await;
    }
    assert_eq!(gate.metric(r#"streams_closed_total{reason="request_timeout"}"#).await, 2.0);
}

#[tokio::test]
async fn the_minimum_rate_can_be_lowered_or_turned_off() {
    let outcome = async |rate| {
        let limits = format!("limits: {{min_body_rate: {rate}}}");
        let gate = Fixture::new().await.with(MINIMUM_RATE).with(&limits).start().await;
        gate.request("POST", "/").token(&token_for("alice")).body(dripping(30)).outcome().await
    };
    assert_eq!(tokio::join!(outcome(0), outcome(1)), (OK.into(), OK.into()));
}

#[tokio::test]
async fn a_header_alone_does_not_exempt_a_body_from_the_minimum_rate() {
    let routes = "routes: [{path: /public/**, public: true}, {path: /**}]";
    let fixture = async || Fixture::new().await.with(MINIMUM_RATE).with(routes);
    let to_http1 = fixture().await.start().await;
    let to_http2 = fixture().await.with_http2_upstream().start().await;
    let status = async |gate: &Gate, path| {
        let call = gate.request("POST", path).token(&token_for("alice")).grpc();
        call.body(dripping(40)).await.header("grpc-message").map(String::from)
    };
    let [with_token, confirmed, public, not_grpc] = futures_util::future::join_all([
        status(&to_http2, "/call"),
        status(&to_http2, "/public/echo"),
        status(&to_http2, "/public/call"),
        status(&to_http1, "/call"),
    ])
    .await
    .try_into()
    .unwrap();
    assert_eq!((with_token, confirmed), (None, None));
    assert_contains(&public.unwrap(), "request_timeout");
    assert_contains(&not_grpc.unwrap(), "request_timeout");
    assert_eq!(to_http2.metric(r#"streams_closed_total{reason="request_timeout"}"#).await, 0.0);
}

#[tokio::test]
async fn time_in_which_the_gate_does_not_read_is_not_the_clients() {
    let timeouts = "timeouts: {body: 300ms, response: 2s}";
    let gate = Fixture::new().await.with(timeouts).start().await;
    let mut socket = gate.websocket("/socket", &token_for("alice")).await;
    let upload = |http2| {
        let request = gate.request("POST", "/held").token(&token_for("alice")).http2(http2);
        request.body(full(vec![0; 64 << 20])).outcome()
    };
    let (http1, http2) = tokio::join!(upload(false), upload(true));
    assert_eq!([http1, http2], ["504 upstream_timeout"; 2]);
    socket.send_message("still here").await;
    assert_eq!(socket.read_message().await, (WEBSOCKET_TEXT, b"still here".into()));
}
