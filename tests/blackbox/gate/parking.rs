//! Tests HTTP/1 connections whose buffers are freed while they are idle.

use crate::support::*;

async fn start(settings: &str) -> Gate {
    Fixture::new().await.with("log: {level: trace}").with(settings).start().await
}

fn times_parked(gate: &Gate, connection: &RawConnection) -> usize {
    let peer = connection.0.local_addr().unwrap().to_string();
    gate.log_lines(&json!({"message": "client connection parked", "peer": peer})).len()
}

async fn wait_until_parked(gate: &Gate, connection: &RawConnection, times: usize) {
    wait_until("a parked connection", async || times_parked(gate, connection) >= times).await;
}

fn head(request: &str, headers: &str) -> String {
    let token = token_for("alice");
    format!("{request} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\n{headers}\r\n")
}

async fn assert_answered(connection: &mut RawConnection) {
    let response = connection.read_through("hello").await;
    assert!(response.starts_with("HTTP/1.1 200") && !response.contains("close"), "{response}");
}

#[tokio::test]
async fn a_parked_connection_serves_its_next_request_and_loses_no_byte() {
    let gate = start("timeouts: {idle: 1h}").await;
    let get = head("GET /", "");
    let (start, rest) = get.split_at(20);
    let mut connection = gate.raw(head("POST /", "Content-Length: 2\r\n") + "ab").await;
    assert_answered(&mut connection).await;
    wait_until_parked(&gate, &connection, 1).await;

    // The start of the second head is in hyper's buffer when the connection is parked.
    connection.send(head("GET /", &format!("X: {}\r\n", "x".repeat(6000))) + start).await;
    assert_answered(&mut connection).await;
    wait_until_parked(&gate, &connection, 2).await;
    connection.send(rest).await;
    assert_answered(&mut connection).await;

    wait_until_parked(&gate, &connection, 3).await;
    drop(connection);
    gate.wait_for_metric("connections", 0.0).await;
}

#[tokio::test]
async fn a_parked_connection_gives_back_its_room_for_a_large_head_or_body() {
    let gate = start("timeouts: {idle: 1h}").await;
    let large_head = head("GET /", &format!("X: {}\r\n", "x".repeat(50_000)));
    let large_body = head("POST /", "Content-Length: 500000\r\n") + &"x".repeat(500_000);
    for request in [large_head, large_body] {
        let mut connection = gate.raw(&request).await;
        assert_answered(&mut connection).await;
        gate.wait_for_metric("buffered_bytes", 0.0).await;
        connection.send(&request).await;
        assert_answered(&mut connection).await;
    }
}

#[tokio::test]
async fn a_parked_connection_is_closed_at_the_idle_timeout() {
    let gate = start("timeouts: {idle: 3s, head: 1h}").await;
    let mut connection = gate.raw(head("GET /", "")).await;
    assert_answered(&mut connection).await;
    assert!(connection.read_to_end().await.is_empty());
    assert_eq!(times_parked(&gate, &connection), 1);
}

#[tokio::test]
async fn a_connection_is_not_parked_within_a_message() {
    let gate = start("timeouts: {head: 1h}").await;
    let smuggled = head("GET /smuggled", "");
    let length = format!("Content-Length: {}\r\n", smuggled.len());
    let mut in_head = gate.raw(head("GET /", "")).await;
    assert_answered(&mut in_head).await;
    in_head.send("GET / HT").await;
    let mut in_body = gate.raw(head("POST /", &length)).await;
    let mut refused = gate.raw(format!("POST / HTTP/1.1\r\nHost: x\r\n{length}\r\n")).await;
    assert_contains(&refused.read_head().await, "401");

    let mut idle = gate.raw(head("GET /", "")).await;
    assert_answered(&mut idle).await;
    wait_until_parked(&gate, &idle, 1).await;
    assert_eq!([&in_head, &in_body, &refused].map(|busy| times_parked(&gate, busy)), [0; 3]);
    in_body.send(&smuggled).await;
    assert_answered(&mut in_body).await;
    refused.send(&smuggled).await;
    assert!(!String::from_utf8_lossy(&refused.read_to_end().await).contains("HTTP/1.1"));
}
