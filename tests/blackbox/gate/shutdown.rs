//! Tests how a gate drains its connections and stops after SIGTERM.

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
