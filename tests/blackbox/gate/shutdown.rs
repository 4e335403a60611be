//! Tests how a gate drains its connections and stops after SIGTERM.

use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn after_sigterm_it_is_not_ready_but_serves_through_the_delay() {
    let mut gate = Fixture::new().await.with("shutdown: {delay: 1h}").start().await;
    gate.process.signal("TERM");
    wait_until("the gate to report that it is not ready", async || {
        gate.ops("/readyz").await.status == 503
    })
    .await;
    assert_eq!(gate.ops("/healthz").await.status, 200);
    assert_eq!(gate.outcome(&token_for("alice")).await, OK);
    gate.process.signal("TERM");
    assert_eq!(gate.process.exit().await.code(), Some(0));
}

#[tokio::test]
async fn a_drain_finishes_open_requests_and_takes_no_new_connections() {
    let mut gate = Fixture::new().await.with("shutdown: {delay: 100ms, drain: 1h}").start().await;
    let token = token_for("alice");
    let mut idle = gate.raw_head("GET /", &token, "").await;
    idle.read_through("hello").await;
    let held =
        [false, true].map(|http2| gate.get("/held").token(&token).http2(http2).into_future());
    let (replies, ()) = tokio::join!(futures_util::future::join_all(held), async {
        wait_until("both requests", async || gate.upstream.requests().len() == 3).await;
        gate.process.signal("TERM");
        assert!(idle.read_to_end().await.is_empty());
        let error = TcpStream::connect(gate.address).await.unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionRefused);
        gate.upstream.release();
    });
    let answers: Vec<_> = replies.iter().map(|reply| (reply.status, &reply.body[..])).collect();
    assert_eq!(answers, [(200, &b"released"[..]); 2]);
    assert_eq!(gate.process.exit().await.code(), Some(0));
}

#[tokio::test]
async fn a_drain_gives_up_on_endless_streams() {
    let mut gate = Fixture::new().await.with("shutdown: {delay: 0s, drain: 300ms}").start().await;
    let events = gate.get("/events").token(&token_for("alice")).open().await;
    gate.process.signal("TERM");
    assert_eq!(gate.process.exit().await.code(), Some(0));
    assert_body_aborted(events.into_body()).await;
    assert_contains(&gate.process.stderr(), r#""connections_cut":1"#);
}

#[tokio::test]
async fn a_websocket_is_told_when_the_drain_runs_out() {
    let mut gate = Fixture::new().await.with("shutdown: {delay: 0s, drain: 100ms}").start().await;
    let mut socket = gate.websocket("/socket", &token_for("alice")).await;
    gate.process.signal("TERM");
    let (opcode, reason) = socket.read_message().await;
    assert_eq!((opcode, &reason[..2]), (WEBSOCKET_CLOSE, &GOING_AWAY.to_be_bytes()[..]));
    assert_eq!(gate.process.exit().await.code(), Some(0));
}

const CLOSE: &str = "\r\nconnection: close\r\n";

fn post(token: &str) -> String {
    let head = format!("Host: app.example\r\nAuthorization: Bearer {token}\r\nContent-Length: 6");
    format!("POST / HTTP/1.1\r\n{head}\r\n\r\nteapot")
}

/// Reads a response that must be the last on its connection, and returns its status.
async fn last_status(mut connection: RawConnection) -> String {
    let response = String::from_utf8(connection.read_to_end().await).unwrap();
    assert_contains(&response, CLOSE);
    response.split(' ').nth(1).unwrap().into()
}

async fn begin_delay(gate: &mut Gate) {
    gate.process.signal("TERM");
    gate.wait_for_metric("ready", 0.0).await;
}

#[tokio::test]
async fn from_the_signal_on_every_listener_ends_keep_alive() {
    let fixture = Fixture::new().await.with("shutdown: {delay: 1h}").authority("");
    let fixture = fixture.with("checks: [{listen: '127.0.0.1:0', protocol: envoy-http}]");
    let mut gate = fixture.start().await;
    let token = token_for("alice");
    let held = gate.raw_head("GET /held", &token, "").await;
    let mut kept = gate.raw(post(&token)).await;
    assert_not_contains(&kept.read_through("hello").await, CLOSE);
    wait_until("both requests", async || gate.upstream.requests().len() == 2).await;

    begin_delay(&mut gate).await;
    gate.upstream.release();
    assert_eq!(last_status(held).await, "200");
    kept.send(post(&token)).await;
    assert_eq!(last_status(kept).await, "200");
    for (listener, path, status) in
        [("proxy", "/", "401"), ("envoy-http", "/", "401"), ("authority", "/v1/gates", "403")]
    {
        for version in ["1.1", "1.0"] {
            let mut connection = RawConnection::connect(gate.listener(listener).await).await;
            let headers = "Host: app.example\r\nConnection: keep-alive";
            connection.send(format!("GET {path} HTTP/{version}\r\n{headers}\r\n\r\n")).await;
            assert_eq!(last_status(connection).await, status, "{listener} {version}");
        }
    }

    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n";
    let mut socket = gate.raw_head("GET /socket", &token, upgrade).await;
    assert_contains(&socket.read_head().await, "\r\nconnection: upgrade\r\n");
    socket.send_message("hello").await;
    assert_eq!(socket.read_message().await, (WEBSOCKET_TEXT, b"hello".into()));
}

#[tokio::test]
async fn without_a_delay_a_proxy_can_still_use_up_its_idle_connections() {
    let mut gate = Fixture::new().await.with("shutdown: {delay: 0s, drain: 1h}").start().await;
    let request = post(&token_for("alice"));
    let mut pool = Vec::new();
    for _ in 0..40 {
        let mut connection = gate.raw(&request).await;
        connection.read_through("hello").await;
        pool.push(connection);
    }
    // The last connection that the proxy uses has had no request yet.
    pool.push(RawConnection::connect(gate.address).await);
    gate.process.signal("TERM");
    gate.wait_for_log("shutting down").await;
    let mut pace = tokio::time::interval(Duration::from_millis(25));
    for mut connection in pool {
        pace.tick().await;
        connection.send(&request).await;
        assert_contains(&connection.read_through("hello").await, "HTTP/1.1 200");
    }
    assert_eq!(gate.process.exit().await.code(), Some(0));
}

#[tokio::test]
async fn ctrl_c_serves_the_connections_in_the_backlog() {
    let mut gate = Fixture::new().await.start().await;
    let request = post(&token_for("alice"));
    gate.process.signal("STOP");
    let mut waiting = Vec::new();
    for _ in 0..200 {
        waiting.push(gate.raw(&request).await);
    }
    gate.process.signal("INT");
    gate.process.signal("CONT");
    for mut connection in waiting {
        assert_contains(&connection.read_through("hello").await, "HTTP/1.1 200");
    }
    assert_eq!(gate.process.exit().await.code(), Some(0));
}

#[tokio::test]
async fn a_connection_that_stays_silent_does_not_hold_up_the_drain() {
    let fixture = Fixture::new().await.with("shutdown: {delay: 0s, drain: 1h}");
    let mut gate = fixture.with("timeouts: {head: 1h, idle: 1h}").start().await;
    let _silent = RawConnection::connect(gate.address).await;
    gate.process.signal("TERM");
    assert_eq!(gate.process.exit().await.code(), Some(0));
}

const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;

/// Skips HTTP/2 frames of other types, and returns the payload of the first one of this type.
async fn read_frame(connection: &mut RawConnection, frame_type: u8) -> Vec<u8> {
    loop {
        let mut header = [0; 9];
        with_timeout("a frame", connection.0.read_exact(&mut header)).await.unwrap();
        let mut payload = vec![0; u16::from_be_bytes([header[1], header[2]]).into()];
        with_timeout("a payload", connection.0.read_exact(&mut payload)).await.unwrap();
        if header[3] == frame_type {
            return payload;
        }
    }
}

#[tokio::test]
async fn an_http2_client_is_sent_away_in_two_steps_during_the_delay() {
    let fixture = Fixture::new().await.with("shutdown: {delay: 1h}");
    let mut gate = fixture.with("timeouts: {head: 1h}").start().await;
    let mut client = gate.raw(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").await;
    read_frame(&mut client, SETTINGS).await;
    begin_delay(&mut gate).await;

    assert_eq!(read_frame(&mut client, GOAWAY).await, [0x7f, 0xff, 0xff, 0xff, 0, 0, 0, 0]);
    let ping = read_frame(&mut client, PING).await;
    // This HEADERS frame, with `GET http://a/`, was on its way when the first GOAWAY left.
    client.send(b"\0\0\x06\x01\x05\0\0\0\x01\x82\x86\x84\x01\x01a").await;
    client.send([&[0, 0, 8, PING, 1, 0, 0, 0, 0], &ping[..]].concat()).await;
    assert_eq!(read_frame(&mut client, GOAWAY).await, [0, 0, 0, 1, 0, 0, 0, 0]);

    // The gate waits for the client to close, because a reset could destroy the end of a response.
    client.read_to_end().await;
    assert_eq!(gate.metric("connections").await, 1.0);
    drop(client);
    gate.wait_for_metric("connections", 0.0).await;
    assert_eq!(gate.get("/").token(&token_for("alice")).http2(true).outcome().await, OK);
}
