//! Tests forwarding: HTTP versions, transports, bodies and the connections to the upstream.

use std::sync::Arc;
use std::time::Duration;

use http::Version;
use http_body::Frame;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket};

use crate::support::*;

const UNREACHABLE: &str = "502 upstream_unreachable";

async fn with_bare_upstream() -> (Gate, TcpListener) {
    let (fixture, listener) = Fixture::with_bare_upstream("http").await;
    (fixture.start().await, listener)
}

#[tokio::test]
async fn either_version_of_client_reaches_either_version_of_upstream() {
    for (scheme, version) in [("http", Version::HTTP_11), ("h2c", Version::HTTP_2)] {
        let fixture = Fixture::new().await;
        let upstream = format!("upstream: '{}'", fixture.upstream.url.replace("http", scheme));
        let gate = fixture.proxy(&upstream).start().await;
        assert_relays(&gate, &gate.upstream, version).await;
        for http2 in [false, true] {
            let request =
                |method, path| gate.request(method, path).token(&token_for("alice")).http2(http2);
            assert_eq!(request("HEAD", "/").await.header("content-length"), Some("5"));
            assert_eq!(request("GET", "/500").await.text(), "hello");
        }
        gate.websocket("/socket", &token_for("alice")).await;
    }
}

#[tokio::test]
async fn the_upstream_may_be_a_unix_socket() {
    let fixture = Fixture::new().await;
    let upstream = MockUpstream::start(Transport::Unix(&fixture.path("app.sock"))).await;
    let gate = fixture.proxy(&format!("upstream: '{}'", upstream.url)).start().await;
    assert_relays(&gate, &upstream, Version::HTTP_11).await;
}

#[tokio::test]
async fn http_1_0_and_pipelined_requests_are_each_checked_and_answered() {
    let gate = Fixture::new().await.start().await;
    let token = token_for("alice");
    let old = gate
        .raw(format!("GET / HTTP/1.0\r\nAuthorization: Bearer {token}\r\n\r\n"))
        .await
        .read_to_end()
        .await;
    assert!(old.starts_with(b"HTTP/1.0 200") && old.ends_with(b"hello"));

    let good = format!("GET / HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\n\r\n");
    let mut raw = gate.raw(format!("{good}GET / HTTP/1.1\r\nHost: a\r\n\r\n{good}")).await;
    for status in ["200", "401", "200"] {
        assert_contains(&raw.read_head().await, &format!("HTTP/1.1 {status}"));
    }
}

#[tokio::test]
async fn bodies_flow_both_ways_before_either_ends() {
    let gate = Fixture::new().await.start().await;
    for http2 in [false, true] {
        let (sender, body) = body_channel();
        let request = gate.request("POST", "/echo").token(&token_for("alice")).http2(http2);
        let mut echo = request.body(body).open().await.into_body();
        for word in ["one", "two"] {
            sender.send(Frame::data(word.into())).await.unwrap();
            assert_eq!(next_frame(&mut echo).await.unwrap().unwrap().data_ref().unwrap(), word);
        }
    }
}

#[tokio::test]
async fn a_slow_reader_slows_the_upstream_and_a_hang_up_reaches_it() {
    let gate = Fixture::new().await.start().await;
    for http2 in [false, true] {
        let before = gate.upstream.streamed_bytes();
        let mut body =
            gate.get("/flood").token(&token_for("alice")).http2(http2).open().await.into_body();
        let stalled = gate.upstream.wait_until_stalled().await;
        assert!(stalled - before < 64 << 20, "{stalled} bytes were taken from the upstream");
        while gate.upstream.streamed_bytes() == stalled {
            next_frame(&mut body).await.unwrap().unwrap();
        }
        drop(body);
        wait_until("the upstream's stream to end", async || gate.upstream.streams() == 0).await;
    }
}

#[tokio::test]
async fn expect_100_continue_is_answered_after_the_checks() {
    let gate = Fixture::new().await.start().await;
    let expect = "Expect: 100-continue\r\nContent-Length: 4\r\n";
    let mut refused = gate.raw_head("POST /", "nonsense", expect).await;
    assert!(refused.read_head().await.starts_with("HTTP/1.1 401"));
    assert!(gate.upstream.requests().is_empty());

    let mut allowed = gate.raw_head("POST /", &token_for("alice"), expect).await;
    assert!(allowed.read_head().await.starts_with("HTTP/1.1 100"));
    allowed.send("data").await;
    assert!(allowed.read_head().await.starts_with("HTTP/1.1 200"));
}

#[tokio::test]
async fn connections_to_the_upstream_are_reused() {
    for scheme in ["http", "h2c"] {
        let fixture = Fixture::new().await.with("workers: 1");
        let upstream = format!("upstream: '{}'", fixture.upstream.url.replace("http", scheme));
        let gate = fixture.proxy(&upstream).start().await;
        for _ in 0..30 {
            assert_eq!(gate.outcome(&token_for("alice")).await, OK);
        }
        assert!(gate.upstream.connections() <= 3, "{scheme}: {}", gate.upstream.connections());
    }
}

#[tokio::test]
async fn an_upstream_that_closes_idle_connections_causes_no_502_and_no_second_post() {
    let (gate, listener) = with_bare_upstream().await;
    let heads = Arc::new(Mutex::new(Vec::new()));
    let seen = heads.clone();
    tokio::spawn(async move {
        loop {
            let mut raw = RawConnection::accept(&listener).await;
            let seen = seen.clone();
            tokio::spawn(async move {
                while let Ok(Ok(1)) =
                    tokio::time::timeout(Duration::from_secs(1), raw.0.peek(&mut [0])).await
                {
                    let head = raw.read_head().await;
                    seen.lock().push(head);
                    raw.send("HTTP/1.1 204 No Content\r\n\r\n").await;
                }
            });
        }
    });
    // The pauses are the input: they put each request near the moment of a close.
    for (method, pause) in [("GET", 0), ("POST", 995), ("GET", 1000), ("POST", 1005)] {
        tokio::time::sleep(Duration::from_millis(pause)).await;
        assert_eq!(gate.request(method, "/").token(&token_for("alice")).outcome().await, "204");
    }
    assert_eq!(heads.lock().iter().filter(|head| head.starts_with("POST")).count(), 2);
}

#[tokio::test]
async fn a_request_lost_on_a_reused_connection_is_repeated_only_if_that_is_harmless() {
    for (method, outcome, arrivals) in [("GET", "204", 2), ("POST", UNREACHABLE, 1)] {
        let (gate, listener) = with_bare_upstream().await;
        let lost = Arc::new(Mutex::new(0));
        let count = lost.clone();
        tokio::spawn(async move {
            loop {
                let mut raw = RawConnection::accept(&listener).await;
                let count = count.clone();
                tokio::spawn(async move {
                    while let Ok(1) = raw.0.peek(&mut [0]).await {
                        if raw.read_head().await.contains("/lost") {
                            *count.lock() += 1;
                            if *count.lock() == 1 {
                                return;
                            }
                        }
                        raw.send("HTTP/1.1 204 No Content\r\n\r\n").await;
                    }
                });
            }
        });
        assert_eq!(gate.outcome(&token_for("alice")).await, "204");
        assert_eq!(
            gate.request(method, "/lost").token(&token_for("alice")).outcome().await,
            outcome
        );
        assert_eq!(*lost.lock(), arrivals);
    }
}

#[tokio::test]
async fn odd_answers_of_the_upstream_are_relayed_or_become_502() {
    let (gate, listener) = with_bare_upstream().await;
    for (answer, outcome, body) in [
        ("HTTP/1.0 200 OK\r\n\r\nuntil the close", OK, "until the close"),
        ("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\n\r\nlate", OK, "late"),
        ("HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\nConnection: close\r\n\r\n", "304", ""),
        ("HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n", UNREACHABLE, ""),
        ("SSH-2.0-server\r\n", UNREACHABLE, ""),
        ("", UNREACHABLE, ""),
    ] {
        for http2 in [false, true] {
            let request = gate.get("/").token(&token_for("alice")).http2(http2);
            let (reply, ()) = tokio::join!(request.into_future(), async {
                let mut raw = RawConnection::accept(&listener).await;
                raw.read_head().await;
                raw.send(answer).await;
            });
            assert_eq!(reply.outcome(), outcome, "{answer:?}");
            assert!(outcome == UNREACHABLE || reply.text() == body, "{answer:?}: {reply:?}");
        }
    }
}

#[tokio::test]
async fn a_body_that_the_upstream_cuts_short_does_not_pass_for_complete() {
    let (gate, listener) = with_bare_upstream().await;
    for http2 in [false, true] {
        let request = gate.get("/").token(&token_for("alice")).http2(http2);
        let (response, mut upstream) = tokio::join!(request.open(), async {
            let mut raw = RawConnection::accept(&listener).await;
            raw.read_head().await;
            raw.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n").await;
            raw
        });
        upstream.0.shutdown().await.unwrap();
        assert_body_aborted(response.into_body()).await;
    }
}

#[tokio::test]
async fn an_answer_that_comes_before_the_upload_ends_is_delivered() {
    let (gate, listener) = with_bare_upstream().await;
    let mut client =
        gate.raw_head("POST /", &token_for("alice"), "Content-Length: 999999\r\n").await;
    client.send("the start").await;
    let mut upstream = RawConnection::accept(&listener).await;
    upstream.read_through("the start").await;
    upstream.send("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno").await;
    assert!(client.read_through("\r\n\r\nno").await.starts_with("HTTP/1.1 413"));

    // That connection still owes most of a body, so the next request must not follow on it.
    let _next = gate.raw_head("GET /next", &token_for("bob"), "").await;
    assert!(RawConnection::accept(&listener).await.read_head().await.starts_with("GET /next"));
}

#[tokio::test]
async fn an_upstream_that_is_down_gives_502_until_it_is_back() {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let upstream = format!("upstream: 'http://{}'", socket.local_addr().unwrap());
    let gate = Fixture::new().await.proxy(&upstream).start().await;
    let token = token_for("alice");
    assert_eq!(gate.outcome(&token).await, UNREACHABLE);
    assert_eq!(gate.get("/").token(&token).grpc().await.header("grpc-status"), Some("14"));
    assert_eq!(gate.metric(r#"upstream_errors_total{reason="upstream_unreachable"}"#).await, 2.0);

    let listener = socket.listen(8).unwrap();
    let mut client = gate.raw_head("GET /", &token, "").await;
    let mut upstream = RawConnection::accept(&listener).await;
    upstream.read_head().await;
    upstream.send("HTTP/1.1 204 No Content\r\n\r\n").await;
    assert!(client.read_head().await.starts_with("HTTP/1.1 204"));
}

#[tokio::test]
async fn the_gates_own_answers_to_head_have_no_body() {
    let gate = Fixture::new().await.start().await;
    for http2 in [false, true] {
        for (address, path, status) in [(gate.address, "/", 401), (gate.ops, "/healthz", 200)] {
            let reply = RequestBuilder::new(address, "HEAD", path).http2(http2).await;
            assert_eq!((reply.status, reply.text().as_str()), (status, ""));
        }
    }
}

#[tokio::test]
async fn a_lost_http2_connection_to_the_upstream_is_replaced() {
    let fixture = Fixture::new().await;
    let relay = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let behind = fixture.upstream.url.strip_prefix("http://").unwrap().parse().unwrap();
    let upstream = format!("upstream: 'h2c://{}'", relay.local_addr().unwrap());
    let gate = fixture.proxy(&upstream).with("workers: 1").start().await;
    let token = token_for("alice");
    for _ in 0..3 {
        let one_connection = async {
            let mut near = RawConnection::accept(&relay).await;
            let mut far = RawConnection::connect(behind).await;
            tokio::io::copy_bidirectional(&mut near.0, &mut far.0).await
        };
        tokio::select! {
            outcome = gate.outcome(&token) => assert_eq!(outcome, OK),
            ended = one_connection => panic!("the gate hung up: {ended:?}"),
        }
    }
}

#[tokio::test]
async fn a_refusal_reaches_a_client_that_reads_only_after_its_upload() {
    let gate = Fixture::new().await.start().await;
    let length = 32 << 20;
    let mut client =
        gate.raw_head("POST /", "junk", &format!("Content-Length: {length}\r\n")).await;
    client.send(vec![0; length]).await;
    assert_contains(&client.read_head().await, "HTTP/1.1 401");
    drop(client);
    gate.wait_for_metric("connections", 0.0).await;
}

#[tokio::test]
async fn a_refused_upload_is_not_read_for_ever() {
    let gate = Fixture::new().await.with("timeouts: {head: 500ms, idle: 1h}").start().await;
    let mut client = gate.raw_head("POST /", "junk", "Content-Length: 999999999\r\n").await;
    client.send_until_closed(b"x").await;
}

#[tokio::test]
async fn a_repeated_length_is_passed_on_once() {
    let (gate, listener) = with_bare_upstream().await;
    let request = gate.request("POST", "/").token(&token_for("alice")).http2(true).body(full("ab"));
    let request = request.header("content-length", "2").header("content-length", "2");
    let (reply, ()) = tokio::join!(request.into_future(), async {
        let mut upstream = RawConnection::accept(&listener).await;
        assert_eq!(upstream.read_through("\r\n\r\nab").await.matches("content-length").count(), 1);
        upstream.send("HTTP/1.1 200 OK\r\nContent-Length: 2, 2\r\n\r\nok").await;
    });
    assert_eq!(reply.header("content-length"), Some("2"));
}

#[tokio::test]
async fn old_upstream_connections_are_replaced_and_their_streams_go_on() {
    for fixture in [Fixture::new().await, Fixture::new().await.with_http2_upstream()] {
        let gate = fixture.with("workers: 1").with("timeouts: {upstream_age: 100ms}").start().await;
        let token = token_for("alice");
        let (upload, body) = body_channel();
        let mut echo = gate.request("POST", "/echo").token(&token).body(body).open().await;
        wait_until("new connections", async || {
            let post = gate.request("POST", "/").token(&token).body(full("teapot"));
            assert_eq!(post.outcome().await, OK);
            gate.upstream.connections() >= 6
        })
        .await;
        upload.send(Frame::data("still open".into())).await.unwrap();
        let echoed = next_frame(echo.body_mut()).await.unwrap().unwrap();
        assert_eq!(echoed.into_data().unwrap(), "still open");
    }
}
