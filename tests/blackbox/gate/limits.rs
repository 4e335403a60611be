//! Tests the limits on sizes and counts. A refusal must name its limit. Most of these tests cap the
//! gate's memory, so that a gate that buffers too much fails.

use crate::support::*;

async fn low_memory_fixture() -> Fixture {
    Fixture::new().await.memory_cap(256)
}

#[tokio::test]
async fn a_head_may_have_64_kib() {
    let gate = low_memory_fixture().await.start().await;
    let token = token_for("alice");
    for http2 in [false, true] {
        let padded = |kib: usize| {
            gate.get("/").token(&token).header("x-pad", &"x".repeat(kib << 10)).http2(http2)
        };
        assert_eq!(padded(60).outcome().await, OK);
        let refusal = padded(65).await;
        assert_eq!(refusal.outcome(), "431 head_too_large");
        assert_contains(&refusal.text(), "64 KiB");
    }
    let mut endless = gate.raw("GET / HTTP/1.1\r\nX: ").await;
    let mut sent = 0;
    while tokio::io::AsyncWriteExt::write_all(&mut endless.0, &[b'x'; 1 << 16]).await.is_ok() {
        sent += 1 << 16;
        assert!(sent < 64 << 20, "the gate keeps reading");
    }
    assert_eq!(gate.outcome(&token).await, OK);
}

#[tokio::test]
async fn an_http_1_head_may_have_100_headers() {
    let gate = low_memory_fixture().await.start().await;
    for (extra_headers, status) in [(98, "HTTP/1.1 200"), (99, "HTTP/1.1 431")] {
        let headers = "x-many: 1\r\n".repeat(extra_headers);
        assert_contains(
            &gate.raw_head("GET /", &token_for("alice"), &headers).await.read_head().await,
            status,
        );
    }
}

#[tokio::test]
async fn a_token_may_have_32_kib_and_32_levels() {
    let gate = low_memory_fixture().await.start().await;
    let key = Key::secret(SECRET);
    let with = |value: String| {
        let payload = claims(json!({})).to_string().replacen('{', &format!("{{\"x\":{value},"), 1);
        key.sign(r#"{"alg":"HS256"}"#, &payload)
    };
    let long = |bytes| with(format!("\"{}\"", "x".repeat(bytes)));
    let nested = |depth| with("[".repeat(depth) + &"]".repeat(depth));
    assert_eq!(gate.outcome(&long(24_000)).await, OK);
    assert_eq!(gate.outcome(&nested(31)).await, OK);
    for (token, limit) in
        [(long(25_000), "32 KiB"), (nested(32), "limit of 32"), (nested(11_000), "limit of 32")]
    {
        let refusal = gate.get("/").token(&token).await;
        assert_eq!(refusal.outcome(), "401 token_malformed");
        assert_contains(&refusal.text(), limit);
    }
}

#[tokio::test]
async fn a_predicate_may_have_16_levels() {
    let fixture = low_memory_fixture().await;
    let nest = |depth| {
        let rule = format!("{}{{subject: alice}}{}", "{not: ".repeat(depth), "}".repeat(depth));
        fixture.save("warrants.yaml", warrants(&[&format!("{{id: w, match: {rule}}}")]));
    };
    nest(16);
    assert_eq!(fixture.explained_outcome(&token_for("alice"), &[]).await, REVOKED);
    nest(17);
    assert_contains(&fixture.validation_errors().await, "limit of 16");
    nest(100_000);
    assert_contains(&fixture.validation_errors().await, "limit");
}

#[tokio::test]
async fn an_oversized_file_is_refused_unread_at_start_and_while_running() {
    let key = Key::named("k");
    let fixture = low_memory_fixture().await.jwks_issuer(&[&key]);
    let gate = fixture.start().await;
    for (name, bytes, limit) in [
        ("jwks.json", 1 << 20, "1 MiB"),
        ("warrants.yaml", 64 << 20, "64 MiB"),
        ("revoked.txt", 1 << 30, "1 GiB"),
    ] {
        std::fs::File::options()
            .write(true)
            .open(gate.path(name))
            .unwrap()
            .set_len(bytes + 1)
            .unwrap();
        let message = format!("{name}: the file is larger than the limit of {limit}");
        assert_contains(&gate.validation_errors().await, &message);
        gate.wait_for_log(&message).await;
    }
    assert_eq!(gate.outcome(&key.token(json!({}))).await, OK);
}

#[tokio::test]
async fn yaml_aliases_cannot_expand_without_bound() {
    let mut bomb = String::from("a0: &a0 [x, x, x, x, x, x, x, x, x]\n");
    for level in 1..12 {
        bomb +=
            &format!("a{level}: &a{level} [{}]\n", vec![format!("*a{}", level - 1); 9].join(", "));
    }
    for name in ["warrants.yaml", "bailiff.yaml"] {
        assert_contains(
            &low_memory_fixture().await.file(name, &bomb).validation_errors().await,
            "aliases expand beyond the limit",
        );
    }
}

#[tokio::test]
async fn a_body_larger_than_the_gates_memory_streams_through() {
    let gate = low_memory_fixture().await.start().await;
    let (sender, body) = body_channel();
    tokio::spawn(async move {
        let chunk = bytes::Bytes::from(vec![0; 1 << 20]);
        for _ in 0..300 {
            sender.send(http_body::Frame::data(chunk.clone())).await.unwrap();
        }
    });
    let mut echo = gate
        .request("POST", "/echo")
        .token(&token_for("alice"))
        .body(body)
        .open()
        .await
        .into_body();
    let mut received = 0;
    while let Some(frame) = next_frame(&mut echo).await {
        received += frame.unwrap().data_ref().unwrap().len();
    }
    assert_eq!(received, 300 << 20);
}

#[tokio::test]
async fn a_response_may_have_hundreds_of_headers() {
    let gate = low_memory_fixture().await.start().await;
    let mut response = gate.raw_head("GET /cookies", &token_for("alice"), "").await;
    assert_eq!(response.read_head().await.matches("set-cookie: ").count(), 400);
}

#[tokio::test]
async fn connections_over_the_cap_are_closed_while_probes_still_work() {
    let gate = Fixture::new().await.with("limits: {connections: 2}").start().await;
    let token = token_for("alice");
    let open =
        (gate.websocket("/socket", &token).await, RawConnection::connect(gate.address).await);
    gate.wait_for_metric("connections", 2.0).await;
    assert_eq!(RawConnection::connect(gate.address).await.read_to_end().await, b"");
    assert_eq!(gate.metric("connections_refused_total").await, 1.0);
    drop(open);
    gate.wait_for_metric("connections", 0.0).await;
    assert_eq!(gate.outcome(&token).await, OK);
}
