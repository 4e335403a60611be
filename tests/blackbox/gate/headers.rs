//! Tests which headers the proxy forwards, adds or removes, and which request heads it refuses.

use http::Response;

use crate::support::*;

#[tokio::test]
async fn the_upstream_sees_the_host_and_where_the_request_came_from() {
    let mut gate = Fixture::new().await.start().await;
    let send = async |gate: &Gate| {
        let request =
            gate.get("/").token(&token_for("alice")).header("x-forwarded-for", "192.0.2.7");
        let request = request
            .header("x-forwarded-host", "outer.example")
            .header("x-forwarded-proto", "https");
        assert_eq!(request.header("x_forwarded_for", "10.0.0.1").outcome().await, OK);
        let seen = gate.upstream.last();
        [
            "host",
            "x-forwarded-for",
            "x-forwarded-host",
            "x-forwarded-proto",
            "x_forwarded_for",
            "via",
        ]
        .map(|name| seen.header(name).join("|"))
    };
    assert_eq!(
        send(&gate).await,
        ["app.example", "127.0.0.1", "app.example", "http", "", "1.1 bailiff"]
    );
    gate.reconfigure("trusted_proxies: [127.0.0.1]").await;
    assert_eq!(
        send(&gate).await,
        ["app.example", "192.0.2.7, 127.0.0.1", "outer.example", "https", "", "1.1 bailiff"]
    );
}

#[tokio::test]
async fn forwarded_claims_are_encoded_into_one_header() {
    let gate = Fixture::new().await.with("forward_claims: {x-name: name}").start().await;
    for (name, header) in [
        (json!("Тест é"), &["%D0%A2%D0%B5%D1%81%D1%82 %C3%A9"][..]),
        (json!("a\r\nx-admin: 1"), &["a%0D%0Ax-admin: 1"]),
        (json!("100%"), &["100%25"]),
        (json!("a\0\u{7f}"), &["a%00%7F"]),
        (json!(["a,b", "c d", 7]), &["a%2Cb,c d,7"]),
        (json!(null), &[]),
    ] {
        assert_eq!(gate.outcome(&token(json!({"name": name, "scp": ["a b", "c"]}))).await, OK);
        let seen = gate.upstream.last();
        assert_eq!(seen.header("x-name"), header);
        assert_eq!(seen.header("x-auth-scopes"), ["a%20b c"]);
        assert!(seen.header("x-admin").is_empty());
    }
}

#[tokio::test]
async fn hop_by_hop_headers_stop_at_the_gate_in_both_directions() {
    const HOPS: [(&str, &str); 5] = [
        ("connection", "x-hop"),
        ("x-hop", "1"),
        ("keep-alive", "timeout=5"),
        ("proxy-connection", "keep-alive"),
        ("upgrade", "h2c"),
    ];
    let upstream = MockServer::start(Transport::Plain, async |_| {
        let head =
            HOPS.iter().fold(Response::builder(), |head, (name, value)| head.header(*name, *value));
        head.header("set-cookie", "a=1").header("set-cookie", "b=2").body(full("")).unwrap()
    })
    .await;
    let gate = Fixture::new().await.proxy(&format!("upstream: '{}'", upstream.url)).start().await;
    let request =
        gate.get("/").token(&token_for("alice")).header("proxy-authorization", "Basic eA==");
    let request = HOPS.iter().fold(request, |request, (name, value)| request.header(name, value));
    let reply = request.header("x-kept", "1").header("x-kept", "2").await;
    let seen = upstream.last();
    for name in HOPS.map(|(name, _)| name).into_iter().chain(["proxy-authorization"]) {
        assert!(seen.header(name).is_empty() && reply.header(name).is_none(), "{name}");
    }
    assert_eq!(seen.header("x-kept"), ["1", "2"]);
    assert_eq!(Vec::from_iter(reply.headers.get_all("set-cookie")), ["a=1", "b=2"]);
}

#[tokio::test]
async fn identity_headers_cannot_be_sent_as_trailers() {
    let gate = Fixture::new().await.with_http2_upstream().start().await;
    let (sender, body) = body_channel();
    let trailers = [("x-auth-subject", "root"), ("x-sum", "7")];
    let trailers = trailers.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
    sender.send(http_body::Frame::trailers(trailers.into_iter().collect())).await.unwrap();
    let reply = gate.request("POST", "/echo").token(&token_for("alice")).grpc().body(body).await;
    assert_eq!(Vec::from_iter(reply.trailers.keys()), ["x-sum"]);
}

#[tokio::test]
async fn heads_that_could_be_read_two_ways_never_reach_the_upstream() {
    let gate = Fixture::new().await.with("routes: [{path: /**, public: true}]").start().await;
    for request in [
        "GET / HTTP/1.1\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a@b\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a:b\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: [::1]b:80\r\n\r\n",
        "GET / HTTP/1.1\r\nHost : a\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a\r\nX: 1\r\n folded\r\n\r\n",
        "CONNECT app.example:443 HTTP/1.1\r\nHost: app.example\r\n\r\n",
        "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: +1\r\n\r\na",
        "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: identity\r\n\r\n",
    ] {
        let head = gate.raw(request).await.read_head().await;
        assert!(head.starts_with("HTTP/1.1 400"), "{request:?} got {head}");
    }
    assert!(gate.upstream.requests().is_empty());
}

#[tokio::test]
async fn a_body_is_never_taken_for_a_second_request() {
    let gate = Fixture::new().await.start().await;
    let token = token_for("alice");
    let hidden = "GET /hidden HTTP/1.1\r\nHost: a\r\n\r\n";
    let length = hidden.len();
    let chunked = format!("{:x}\r\n{hidden}\r\n0\r\n\r\n", hidden.len());
    for (headers, body) in [
        ("Content-Length: 4\r\nTransfer-Encoding: chunked\r\n".into(), chunked.as_str()),
        ("Transfer-Encoding: chunked\r\nConnection: transfer-encoding\r\n".into(), &chunked),
        (format!("Content-Length: {length}\r\nConnection: content-length\r\n"), hidden),
    ] {
        let mut raw = gate.raw_head("GET /echo", &token, &headers).await;
        raw.send(body).await;
        assert_contains(&raw.read_through(hidden).await, "HTTP/1.1 200");
    }
    let targets: Vec<_> =
        gate.upstream.requests().iter().map(|seen| seen.uri.to_string()).collect();
    assert_eq!(targets, ["/echo"; 3]);
}

#[tokio::test]
async fn an_absolute_target_outranks_the_host_header() {
    let routes = "routes: [{path: /**, hosts: [open.example], public: true}]";
    let gate = Fixture::new().await.with(routes).start().await;
    let head = async |target, host| {
        gate.raw(format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n")).await.read_head().await
    };
    assert_contains(&head("http://shut.example/", "open.example").await, "HTTP/1.1 403");
    gate.wait_for_audit(json!({"event": "refusal", "reason": "no_route"})).await;
    for (target, forwarded) in
        [("http://open.example/a?b", "/a?b"), ("http://open.example?b", "/?b")]
    {
        assert_contains(&head(target, "shut.example").await, "HTTP/1.1 200");
        assert_eq!(gate.upstream.last().header("host"), ["open.example"]);
        assert_eq!(gate.upstream.last().uri.to_string(), forwarded);
    }
}

#[tokio::test]
async fn max_forwards_is_counted_down_on_options_and_trace() {
    let gate = Fixture::new().await.start().await;
    let token = token_for("alice");
    let request =
        |method, hops| gate.request(method, "/").token(&token).header("max-forwards", hops);
    assert_eq!(request("OPTIONS", "0").await.status, 200);
    assert_eq!(request("TRACE", "0").await.status, 501);
    assert!(gate.upstream.requests().is_empty());
    for (method, sent, forwarded) in [("OPTIONS", "1", "0"), ("TRACE", "9", "8"), ("GET", "0", "0")]
    {
        assert_eq!(request(method, sent).outcome().await, OK);
        assert_eq!(gate.upstream.last().header("max-forwards"), [forwarded]);
    }
}

#[tokio::test]
async fn a_host_may_be_an_address() {
    let gate = Fixture::new().await.start().await;
    let token = token_for("alice");
    for host in ["[::1]", "[2001:db8::1]:8443", "10.0.0.1", "10.0.0.1:80", "app_1:"] {
        assert_eq!(gate.get("/").token(&token).header("host", host).outcome().await, OK, "{host}");
    }
}
