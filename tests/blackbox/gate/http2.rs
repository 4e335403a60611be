//! Tests behaviour that exists only in HTTP/2, towards clients and towards the upstream.

use std::future::poll_fn;

use bytes::Bytes;
use h2::server::{Connection, SendResponse};
use h2::{Reason, RecvStream};
use http::{Request, Response};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

const PREFACE: &str = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
/// `GET http://a/`, in HPACK.
const GET: &[u8] = b"\x82\x86\x84\x01\x01a";
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
/// The flags END_STREAM and END_HEADERS.
const WHOLE: u8 = 5;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = &(payload.len() as u32).to_be_bytes()[1..];
    [length, &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// Starts a gate whose upstream is a bare listener, which the test answers by hand.
async fn with_bare_upstream(timeouts: &str) -> (Gate, TcpListener) {
    let (fixture, listener) = Fixture::with_bare_upstream("h2c").await;
    (fixture.with(&format!("timeouts: {{{timeouts}}}")).start().await, listener)
}

async fn accept(listener: &TcpListener) -> Connection<TcpStream, Bytes> {
    let RawConnection(stream) = RawConnection::accept(listener).await;
    // Without a higher limit, h2 would close the connection when many clients cancel their
    // requests.
    h2::server::Builder::new()
        .max_pending_accept_reset_streams(1000)
        .handshake(stream)
        .await
        .unwrap()
}

/// Accepts a connection, and returns the whole body of its first request.
async fn receive(listener: &TcpListener) -> (Vec<u8>, SendResponse<Bytes>) {
    let mut connection = accept(listener).await;
    let (request, respond): (Request<RecvStream>, _) = connection.accept().await.unwrap().unwrap();
    tokio::spawn(poll_fn(move |context| connection.poll_closed(context)));
    let mut body = request.into_body();
    let mut read = Vec::new();
    while let Some(data) = with_timeout("the body", body.data()).await {
        let data = data.unwrap();
        body.flow_control().release_capacity(data.len()).unwrap();
        read.extend(data);
    }
    (read, respond)
}

#[tokio::test]
async fn a_head_that_trickles_in_times_out_first_or_later() {
    let gate = Fixture::new().await.with("timeouts: {head: 500ms, idle: 1h}").start().await;
    let mut idle = gate.raw(PREFACE).await;
    for earlier in [false, true] {
        let mut slow = gate.raw(PREFACE).await;
        if earlier {
            slow.send(frame(HEADERS, WHOLE, 1, GET)).await;
            slow.read_through("token_missing").await;
        }
        slow.send(&frame(HEADERS, WHOLE, 3, &[0; 16_000])[..9]).await;
        slow.send_until_closed(b"x").await;
    }
    idle.send(frame(HEADERS, WHOLE, 1, GET)).await;
    idle.read_through("token_missing").await;
}

#[tokio::test]
async fn pings_do_not_keep_an_idle_connection_open() {
    let gate = Fixture::new().await.with("timeouts: {idle: 300ms, head: 1s}").start().await;
    let mut client = gate.raw(PREFACE).await;
    let ping = frame(PING, 0, 0, &[0; 8]);
    client.send_until_closed(&ping).await;
}

#[tokio::test]
async fn a_burst_of_cancelled_requests_leaves_the_connection_open() {
    let gate = Fixture::new().await.start().await;
    let cancelled =
        |stream| [frame(HEADERS, WHOLE, stream, GET), frame(RESET, 0, stream, &[0, 0, 0, 8])];
    let burst: Vec<_> = (1..400).step_by(2).flat_map(cancelled).flatten().collect();
    let mut client = gate.raw(PREFACE).await;
    client
        .send([burst, frame(HEADERS, WHOLE, 401, GET), frame(PING, 0, 0, b"still on")].concat())
        .await;
    client.read_through("still on").await;
}

#[tokio::test]
async fn many_small_messages_may_wait_for_a_slow_upstream() {
    let (mut gate, _never_accepts) = with_bare_upstream("connect: 1h").await;
    gate.reconfigure("routes: [{path: /**, public: true}]").await;
    let mut client = gate.raw(PREFACE).await;
    let acknowledged = frame(SETTINGS, 1, 0, &[]);
    let open = frame(HEADERS, 4, 1, GET);
    client.read_through(str::from_utf8(&acknowledged).unwrap()).await;
    let messages = frame(DATA, 0, 1, &[0; 25]).repeat(8000);
    client.send([acknowledged, open, messages, frame(PING, 0, 0, b"still on")].concat()).await;
    client.read_through("still on").await;
}

#[tokio::test]
async fn a_request_that_is_turned_away_is_sent_again_whole_if_it_is_short() {
    let (gate, listener) = with_bare_upstream("").await;
    let post = |body: &[u8]| {
        gate.request("POST", "/").token(&token_for("alice")).body(full(body.to_vec()))
    };
    let body: Vec<_> = (0..16_000_u32).flat_map(u32::to_le_bytes).collect();

    let long = [&body[..], &body].concat();
    let refuse = async || receive(&listener).await.1.send_reset(Reason::REFUSED_STREAM);
    let (outcome, ()) = tokio::join!(post(&long).outcome(), refuse());
    assert_eq!(outcome, "502 upstream_unreachable");

    let (outcome, ()) = tokio::join!(post(&body).outcome(), async {
        refuse().await;
        // This GOAWAY says that the server has processed no stream.
        let mut leaving = RawConnection::accept(&listener).await;
        leaving.send(frame(SETTINGS, 0, 0, &[])).await;
        leaving.read_through(str::from_utf8(&body[..12]).unwrap()).await;
        leaving.send(frame(GOAWAY, 0, 0, &[0; 8])).await;
        let (read, mut respond) = receive(&listener).await;
        assert!(read == body);
        // Any other reset may come after the request has been acted on.
        respond.send_reset(Reason::INTERNAL_ERROR);
    });
    assert_eq!(outcome, "502 upstream_unreachable");

    let (gate, listener) = with_bare_upstream("").await;
    let post = gate.request("POST", "/").token(&token_for("alice")).body(full("order"));
    let (outcome, ()) = tokio::join!(post.outcome(), async {
        receive(&listener).await.1.send_reset(Reason::REFUSED_STREAM);
        receive(&listener).await.1.send_response(Response::new(()), true).unwrap();
    });
    assert_eq!(outcome, OK);
}

#[tokio::test]
async fn a_post_that_a_leaving_server_has_taken_is_not_sent_again() {
    let (gate, listener) = with_bare_upstream("").await;
    let post = gate.request("POST", "/").token(&token_for("alice")).body(full("one order"));
    let (outcome, ()) = tokio::join!(post.outcome(), async {
        let mut leaving = RawConnection::accept(&listener).await;
        leaving.send(frame(SETTINGS, 0, 0, &[])).await;
        leaving.read_through("one order").await;
        leaving.send(frame(GOAWAY, 0, 0, &[0, 0, 0, 1, 0, 0, 0, 0])).await;
        leaving.0.shutdown().await.unwrap();
        leaving.read_to_end().await;
    });
    // Another attempt would have waited for a connection, and ended in a 504.
    assert_eq!(outcome, "502 upstream_unreachable");
}

#[tokio::test]
async fn the_debug_data_of_an_upstreams_goaway_stays_out_of_the_audit_log() {
    let (gate, listener) = with_bare_upstream("").await;
    let token = token_for("alice");
    // The payload is the last stream (none), the code PROTOCOL_ERROR, and then the debug data.
    let payload = [&[0, 0, 0, 0, 0, 0, 0, 1], token.as_bytes()].concat();
    let refuse_every_attempt = async {
        loop {
            let mut upstream = RawConnection::accept(&listener).await;
            upstream.send(frame(SETTINGS, 0, 0, &[])).await;
            upstream.read_through("one order").await;
            upstream.send(frame(GOAWAY, 0, 0, &payload)).await;
            upstream.read_to_end().await;
        }
    };
    let post = gate.request("POST", "/").token(&token).body(full("one order"));
    let outcome = tokio::select! {
        outcome = post.outcome() => outcome,
        never = refuse_every_attempt => never,
    };
    assert_eq!(outcome, "502 upstream_unreachable");
    assert_eq!(
        gate.wait_for_audit(json!({"event": "refusal"})).await["detail"],
        "the upstream could not be reached: the peer sent GOAWAY with the code PROTOCOL_ERROR"
    );
}

#[tokio::test]
async fn a_connection_that_answers_nobody_is_replaced_though_every_caller_gives_up() {
    let (gate, listener) = with_bare_upstream("response: 500ms").await;
    let request = || gate.request("POST", "/").token(&token_for("alice")).grpc().try_open();
    let (first, ()) = tokio::join!(request(), async {
        receive(&listener).await.1.send_response(Response::new(()), true).unwrap();
    });
    assert_eq!(first.unwrap().status(), 200);
    let impatient = async {
        loop {
            let _ = tokio::time::timeout(std::time::Duration::from_millis(100), request()).await;
        }
    };
    tokio::select! {
        () = impatient => {}
        _ = accept(&listener) => {}
    }
}

#[tokio::test]
async fn a_broken_upload_is_not_blamed_on_the_upstream() {
    let gate = Fixture::new().await.with_http2_upstream().start().await;
    let mut client =
        gate.raw_head("POST /", &token_for("alice"), "Transfer-Encoding: chunked\r\n").await;
    client.send("2\r\nok\r\nnot a size\r\n").await;
    assert_contains(&client.read_head().await, "HTTP/1.1 400");
}

#[tokio::test]
async fn over_http1_a_cut_stream_with_a_grpc_content_type_is_aborted() {
    let gate = Fixture::new().await.start().await;
    let request =
        gate.get("/events").token(&token_for("alice")).header("content-type", "application/grpc");
    let body = request.open().await.into_body();
    gate.set_warrants(&["{id: w, match: {subject: alice}}"]).await;
    assert_body_aborted(body).await;
}
