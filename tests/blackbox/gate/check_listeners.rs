//! Tests the check listeners with input that a well-configured proxy does not send. The interop
//! tests run these listeners behind the real proxies.

use std::net::SocketAddr;

use prost::Message;

use crate::support::*;

const MISSING: &str = "401 token_missing";
const MALFORMED: &str = "400 request_malformed";
const NGINX_MALFORMED: &str = "403 request_malformed";
const SCOPE: &str = "403 scope_missing";

const CHECK: &str = "/envoy.service.auth.v3.Authorization/Check";

/// Starts a gate with one check listener. `keys` are the listener's config keys, apart from
/// `listen` and `protocol`.
async fn start(protocol: &str, keys: &str) -> (Gate, SocketAddr) {
    let routes = "routes: [{path: /open, public: true}, {path: /admin, scopes: [admin]}, \
        {path: /inner, hosts: [inner.example], public: true}, {path: /**}]";
    let checks = format!("checks: [{{listen: '127.0.0.1:0', protocol: {protocol}, {keys}}}]");
    let mut gate = Fixture::new().await.with(routes).with(&checks).start().await;
    let address = gate.listener(protocol).await;
    (gate, address)
}

fn check_with_headers(address: SocketAddr, headers: &[&str]) -> RequestBuilder {
    let pairs = headers.iter().map(|line| line.split_once(": ").unwrap());
    pairs.fold(RequestBuilder::new(address, "GET", "/open"), |request, (name, value)| {
        request.header(name, value)
    })
}

#[tokio::test]
async fn nginx_must_describe_exactly_one_request() {
    let (_gate, address) = start("nginx", "").await;
    let get = "x-original-method: GET";
    let open = "x-original-uri: /open";
    let cases: [(&[&str], &str); 19] = [
        (&[get, open], OK),
        (&[get, "x-original-url: https://inner.example/inner?a=b"], OK),
        (&[get, open, "x-original-url: http://app.example/open"], OK),
        (&[get, "x-original-uri: /orders", "x-forwarded-uri: /open"], MISSING),
        (&[get, "x-original-uri: /inner", "x-forwarded-host: inner.example"], MISSING),
        (&[], NGINX_MALFORMED),
        (&[get], NGINX_MALFORMED),
        (&[open], NGINX_MALFORMED),
        (&["x-forwarded-method: GET", "x-forwarded-uri: /open"], NGINX_MALFORMED),
        (&[get, get, open], NGINX_MALFORMED),
        (&[get, open, "x-original-uri: /orders"], NGINX_MALFORMED),
        (&[get, open, "x-original-url: http://app.example/orders"], NGINX_MALFORMED),
        (
            &[get, "x-original-uri: /inner", "x-original-url: http://inner.example/inner"],
            NGINX_MALFORMED,
        ),
        (&[get, "x-original-url: http://app.example?/open"], NGINX_MALFORMED),
        (&[get, "x-original-url: /open"], NGINX_MALFORMED),
        (&[get, "x-original-uri: /open#/../admin"], NGINX_MALFORMED),
        (&[get, "x-original-uri: http://inner.example/inner"], NGINX_MALFORMED),
        (&["x-original-method: GET, POST", open], NGINX_MALFORMED),
        (&[get, open, "x_auth_subject: root"], NGINX_MALFORMED),
    ];
    for (headers, outcome) in cases {
        let reply = check_with_headers(address, headers).await;
        assert_eq!(reply.outcome(), outcome, "{headers:?}");
        assert_eq!(reply.header("x-auth-error"), outcome.split(' ').nth(1));
    }
}

#[tokio::test]
async fn forward_auth_must_describe_exactly_one_request() {
    let (_gate, address) = start("forward-auth", "").await;
    let get = "x-forwarded-method: GET";
    let open = "x-forwarded-uri: /open?p=2";
    let inner = "x-forwarded-uri: /inner";
    let host = "x-forwarded-host: inner.example";
    let cases: [(&[&str], &str); 14] = [
        (&[get, open], OK),
        (&[get, inner, host], OK),
        (&[get, inner, "x-original-url: http://inner.example/inner"], MISSING),
        (&[get, "x-forwarded-uri: /orders", "x-original-uri: /open"], MISSING),
        (&[get, "x-forwarded-uri: /orders", "content-type: application/grpc"], MISSING),
        (&[get], MALFORMED),
        (&[open], MALFORMED),
        (&["x-original-method: GET", "x-original-uri: /open"], MALFORMED),
        (&[get, "x-forwarded-method: POST", open], MALFORMED),
        (&[get, open, inner], MALFORMED),
        (&[get, inner, host, "x-forwarded-host: app.example"], MALFORMED),
        (&[get, inner, "x-forwarded-host: inner.example, app.example"], MALFORMED),
        (&[get, "x-forwarded-uri: open"], MALFORMED),
        (&[get, open, "x.auth.subject: root"], MALFORMED),
    ];
    for (headers, outcome) in cases {
        assert_eq!(check_with_headers(address, headers).outcome().await, outcome, "{headers:?}");
    }
    let reply = check_with_headers(address, &[get, inner]).token(&token_for("alice")).await;
    assert_eq!(reply.header("x-auth-subject"), Some("alice"));
    assert_eq!(reply.header("x-auth-area"), Some(""));
}

#[tokio::test]
async fn envoy_http_takes_its_prefix_off_once() {
    let (_gate, address) = start("envoy-http", "path_prefix: /check").await;
    for (path, outcome) in [
        ("/check/open?p=2", OK),
        ("/check/check/open", MISSING),
        ("/open", MALFORMED),
        ("/check", MALFORMED),
        ("/checkopen", MALFORMED),
    ] {
        let request = RequestBuilder::new(address, "GET", path).header("x-forwarded-uri", "/open");
        assert_eq!(request.header("x-original-uri", "/open").outcome().await, outcome, "{path}");
    }
    let request = RequestBuilder::new(address, "POST", "/check/admin").token(&token_for("alice"));
    assert_eq!(request.grpc().outcome().await, SCOPE);
}

#[tokio::test]
async fn status_warrants_count_only_the_gates_refusals() {
    let (gate, address) = start("envoy-http", "").await;
    gate.set_warrants(&[
        "{id: served, match: {status: 2xx}}",
        "{id: probing, match: {status: 403, threshold: {count: 2, within: 1h}}}",
    ])
    .await;
    let token = token_for("alice");
    for (path, outcome) in
        [("/", OK), ("/", OK), ("/admin", SCOPE), ("/", OK), ("/admin", SCOPE), ("/", REVOKED)]
    {
        assert_eq!(
            RequestBuilder::new(address, "GET", path).token(&token).outcome().await,
            outcome
        );
    }
    assert_eq!(gate.wait_for_audit(json!({"event": "interception"})).await["warrant"], "probing");
}

#[derive(Message)]
struct CheckResponse {
    #[prost(message, optional, tag = "1")]
    status: Option<Code>,
    #[prost(message, optional, tag = "2")]
    denied: Option<Denied>,
}

#[derive(Message)]
struct Denied {
    #[prost(message, required, tag = "1")]
    status: Code,
    #[prost(string, tag = "3")]
    body: String,
}

#[derive(Message)]
struct Code {
    #[prost(int32, tag = "1")]
    code: i32,
}

/// Encodes `content` as a nested protobuf field. `tags` has the field numbers, outermost first.
fn field(tags: &[u8], content: impl AsRef<[u8]>) -> Vec<u8> {
    tags.iter().rev().fold(content.as_ref().into(), |inner: Vec<u8>, tag| {
        let mut outer = vec![tag << 3 | 2];
        prost::encode_length_delimiter(inner.len(), &mut outer).unwrap();
        [outer, inner].concat()
    })
}

/// Encodes a `CheckRequest` that has no source address.
fn check_request(path: &str, name: &str, value: impl AsRef<[u8]>) -> Vec<u8> {
    let header = field(&[3], [field(&[1], name), field(&[2], value)].concat());
    let http = [field(&[2], "GET"), header, field(&[4], path), field(&[5], "app.example")];
    field(&[1, 4, 2], http.concat())
}

fn framed(message: &[u8]) -> Vec<u8> {
    [&[0], &(message.len() as u32).to_be_bytes()[..], message].concat()
}

/// The gRPC call itself must succeed, because Envoy can be set to allow a request when the call
/// fails.
async fn grpc_outcome(address: SocketAddr, body: Vec<u8>) -> String {
    let reply = RequestBuilder::new(address, "POST", CHECK).grpc().body(full(body)).await;
    assert_eq!(reply.trailers["grpc-status"], "0");
    let response = CheckResponse::decode(&reply.body[5..]).unwrap();
    assert_eq!(response.status.unwrap().code == 0, response.denied.is_none());
    response.denied.map_or(OK.into(), |denied| {
        let body: Value = serde_json::from_str(&denied.body).unwrap();
        format!("{} {}", denied.status.code, body["error"].as_str().unwrap())
    })
}

#[tokio::test]
async fn a_check_request_that_cannot_be_read_is_an_explicit_denial() {
    let (_gate, address) = start("envoy-grpc", "").await;
    let open = |name, value: &[u8]| framed(&check_request("/open", name, value));
    let good = open("a", b"b");
    for (what, body, outcome) in [
        ("good", good.clone(), OK),
        ("not UTF-8", open("a", b"\xff\xfe"), OK),
        ("no message", Vec::new(), MALFORMED),
        ("empty", framed(b""), MALFORMED),
        ("no HTTP request", framed(&field(&[1, 4], "")), MALFORMED),
        ("empty HTTP request", framed(&field(&[1, 4, 2], "")), MALFORMED),
        ("undecodable", framed(b"\x0a\xff\xff"), MALFORMED),
        ("cut short", good[..good.len() - 1].into(), MALFORMED),
        ("two messages", good.repeat(2), MALFORMED),
        ("compressed", [&[1], &good[1..]].concat(), MALFORMED),
        ("bad header name", open("a b", b"c"), MALFORMED),
        ("line break", open("a", b"b\r\nc: d"), MALFORMED),
        ("large head", open("a", &vec![b'b'; 70_000]), "431 head_too_large"),
        ("oversized", open("a", &vec![b'b'; 1 << 20]), MALFORMED),
        ("far oversized", open("a", &vec![b'b'; 8 << 20]), MALFORMED),
    ] {
        assert_eq!(grpc_outcome(address, body).await, outcome, "{what}");
    }
}

#[tokio::test]
async fn a_check_request_with_no_source_does_not_get_envoys_address() {
    let (mut gate, address) = start("envoy-grpc", "").await;
    gate.reconfigure("trusted_proxies: [127.0.0.0/8]").await;
    let bearer = format!("Bearer {}", token(json!({"bound_cidrs": "127.0.0.0/8"})));
    let request = check_request("/", "authorization", bearer);
    assert_eq!(grpc_outcome(address, framed(&request)).await, "403 address_not_allowed");
    let sourced = [request, field(&[1, 1, 1, 1, 2], "127.0.0.9")].concat();
    assert_eq!(grpc_outcome(address, framed(&sourced)).await, OK);
}

#[tokio::test]
async fn the_grpc_listener_never_says_200_to_an_http_check() {
    let (_gate, address) = start("envoy-grpc", "").await;
    for path in ["/open", CHECK] {
        let request = || RequestBuilder::new(address, "POST", path);
        assert_eq!(request().await.status, 415);
        assert_eq!(request().http2(true).await.status, 415);
        assert_eq!(request().header("content-type", "application/grpc").await.status, 415);
    }
}
