//! Tests TLS towards clients and towards the upstream.

use http::Version;

use crate::support::*;

#[tokio::test]
async fn clients_negotiate_either_version_over_tls() {
    let certificate = Certificate::for_loopback();
    let gate = Fixture::new().await.tls(&certificate).start().await;
    for (http2, version) in [(false, Version::HTTP_11), (true, Version::HTTP_2)] {
        let response =
            gate.get("/").token(&token_for("alice")).tls(&certificate).http2(http2).open().await;
        assert_eq!(response.version(), version);
        assert_eq!(Reply::read(response).await.text(), "hello");
        assert_eq!(gate.upstream.last().header("x-forwarded-proto"), ["https"]);
    }
    // A client that speaks plain HTTP gets a TLS alert, which is a record of type 21.
    let answer = gate.raw_head("GET /", &token_for("alice"), "").await.read_to_end().await;
    assert_eq!(answer.first(), Some(&21), "{answer:?}");
    assert_eq!(gate.upstream.requests().len(), 2);
}

#[tokio::test]
async fn a_renewed_certificate_is_served_once_its_key_is_there_too() {
    let old = Certificate::for_loopback();
    let new = Certificate::for_loopback();
    let gate = Fixture::new().await.tls(&old).start().await;
    let mut open =
        gate.get("/events").token(&token_for("alice")).tls(&old).open().await.into_body();
    let trusting = |certificate| gate.get("/").token(&token_for("alice")).tls(certificate);
    gate.save("tls.crt", &new.pem);
    gate.wait_until_reload_fails("certificates").await;
    assert_eq!(trusting(&old).outcome().await, OK);
    gate.reload("certificates", "tls.key", &new.key_pem).await;
    assert_eq!(trusting(&new).outcome().await, OK);
    let error = trusting(&old).try_open().await.unwrap_err();
    assert_contains(&error.to_string(), "invalid peer certificate");
    assert_eq!(gate.upstream.streams(), 1);
    next_frame(&mut open).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_handshake_that_never_finishes_times_out() {
    let fixture = Fixture::new().await.tls(&Certificate::for_loopback());
    let gate = fixture.with("timeouts: {head: 300ms}").start().await;
    assert!(gate.raw([0x16, 3, 1]).await.read_to_end().await.is_empty());
}

#[tokio::test]
async fn a_tls_upstream_is_spoken_to_in_the_version_that_it_offers() {
    let certificate = Certificate::for_loopback();
    for (protocols, version) in
        [(&["h2", "http/1.1"][..], Version::HTTP_2), (&[], Version::HTTP_11)]
    {
        let upstream = MockUpstream::start(Transport::Tls(&certificate, protocols)).await;
        let proxy = format!("upstream: '{}', upstream_tls: {{ca_file: ca.pem}}", upstream.url);
        let gate =
            Fixture::new().await.file("ca.pem", &certificate.pem).proxy(&proxy).start().await;
        assert_relays(&gate, &upstream, version).await;
        gate.websocket("/socket", &token_for("alice")).await;
    }
}

#[tokio::test]
async fn a_tls_upstream_must_prove_its_name() {
    let certificate = Certificate::for_names(&["orders.internal"]);
    let upstream = MockUpstream::start(Transport::Tls(&certificate, &[])).await;
    for (tls, outcome) in [
        ("ca_file: ca.pem, server_name: orders.internal", OK),
        ("ca_file: ca.pem", "502 upstream_unreachable"),
        ("server_name: orders.internal", "502 upstream_unreachable"),
    ] {
        let proxy = format!("upstream: '{}', upstream_tls: {{{tls}}}", upstream.url);
        let gate =
            Fixture::new().await.file("ca.pem", &certificate.pem).proxy(&proxy).start().await;
        assert_eq!(gate.outcome(&token_for("alice")).await, outcome, "{tls}");
    }
    assert_eq!(upstream.requests().len(), 1);
}
