//! Tests which route a request takes, what the route requires, and which address the gate sees.

use crate::support::*;

const ADDRESS_NOT_ALLOWED: &str = "403 address_not_allowed";

#[tokio::test]
async fn the_first_matching_route_wins_and_no_match_is_refused() {
    let fixture = Fixture::new().await.with(
        "routes:
        - {path: /health, public: true}
        - {path: /orders/*/items, methods: [get]}
        - {path: /orders/**, scopes: [admin]}
        - {path: /shop, hosts: ['*.shop.example']}",
    );
    let gate = fixture.start().await;
    let token = token_for("alice");
    for (method, path, outcome) in [
        ("GET", "/orders/7/items", OK),
        ("HEAD", "/orders/7/items", OK),
        ("GET", "/orders/7/items?p=/x", OK),
        ("POST", "/orders/7/items", "403 scope_missing"),
        ("GET", "/orders/7/8/items", "403 scope_missing"),
    ] {
        assert_eq!(
            gate.request(method, path).token(&token).outcome().await,
            outcome,
            "{method} {path}"
        );
    }
    assert_eq!(gate.get("/health").outcome().await, OK);
    assert_eq!(gate.get("/health").token("nonsense").outcome().await, OK);
    assert_eq!(gate.get("/orders").token(&token).outcome().await, "403 scope_missing");
    assert_eq!(gate.get("/ordersx").token(&token).outcome().await, "403 no_route");
    assert_eq!(gate.get("/ordersx").outcome().await, "403 no_route");
    for http2 in [false, true] {
        for (host, outcome) in [("EU.Shop.example:8443", OK), ("evilshop.example", "403 no_route")]
        {
            let request = gate.get("/shop").token(&token).header("host", host).http2(http2);
            assert_eq!(request.outcome().await, outcome, "{host}");
        }
    }
}

#[tokio::test]
async fn scopes_claims_and_areas_are_required_as_written() {
    let fixture = Fixture::new().await.with(
        "routes:
        - {path: /b, scopes: [b]}
        - {path: /both, scopes: [a, b]}
        - {path: /either, any_scopes: [a, b]}
        - {path: /group, claims: {groups: [Site Ops, admin]}}
        - {path: /word, claims: {groups: Ops}}
        - {path: /pod, claims: {/kubernetes.io/namespace: shop}}
        - {path: /url, claims: {'https://app.example/roles': clerk, kubernetes.io: 42}}
        - {path: /billing, area: billing}",
    );
    let gate = fixture.start().await;
    let scope = "403 scope_missing";
    let claim = "403 claim_mismatch";
    for (path, changes, outcome) in [
        ("/b", json!({"scp": "a b"}), OK),
        ("/b", json!({"scp": ["a", "b"]}), OK),
        ("/b", json!({"scope": "a b"}), OK),
        ("/b", json!({"scope": ["a", "b"]}), OK),
        ("/b", json!({"scope": "ab"}), scope),
        ("/b", json!({"scope": "B"}), scope),
        ("/both", json!({"scope": "b a"}), OK),
        ("/both", json!({"scope": "b"}), scope),
        ("/either", json!({"scope": "b"}), OK),
        ("/either", json!({}), scope),
        ("/group", json!({"groups": "Site Ops"}), OK),
        ("/group", json!({"groups": ["x", "admin"]}), OK),
        ("/group", json!({}), claim),
        ("/word", json!({"groups": "Site Ops"}), claim),
        ("/pod", json!({"kubernetes.io": {"namespace": "shop"}}), OK),
        ("/pod", json!({"kubernetes": {"io": {"namespace": "shop"}}}), claim),
        ("/url", json!({"https://app.example/roles": ["clerk"], "kubernetes.io": 42}), OK),
        ("/url", json!({"https://app.example/roles": ["clerk"]}), claim),
        ("/billing", json!({"area": "billing"}), OK),
        ("/billing", json!({"area": "vault"}), "403 area_required"),
    ] {
        let request = gate.get(path).token(&token(changes.clone()));
        assert_eq!(request.outcome().await, outcome, "{path} {changes}");
    }
    let reply = gate.get("/both").token(&token_for("alice")).await;
    assert_contains(reply.header("www-authenticate").unwrap(), r#"error="insufficient_scope""#);
    assert_contains(reply.header("www-authenticate").unwrap(), r#"scope="a b""#);
}

#[tokio::test]
async fn only_a_real_preflight_passes_without_a_token() {
    let routes = "routes: [{path: /open, methods: [PUT], allow_preflight: true}, {path: /shut}]";
    let gate = Fixture::new().await.with(routes).start().await;
    let preflight = |method, path| {
        let request = gate.request(method, path).header("origin", "https://app.example");
        request.header("access-control-request-method", "PUT")
    };
    assert_eq!(preflight("OPTIONS", "/open").outcome().await, OK);
    assert_eq!(preflight("OPTIONS", "/shut").outcome().await, "401 token_missing");
    assert_eq!(preflight("PUT", "/open").outcome().await, "401 token_missing");
    assert_eq!(gate.request("OPTIONS", "/open").outcome().await, "403 no_route");
    assert_eq!(preflight("OPTIONS", "/open").body(full("x")).outcome().await, "403 no_route");
    // HTTP/2 needs no header to announce a body.
    let (_sender, body) = body_channel();
    assert_eq!(
        preflight("OPTIONS", "/open").http2(true).body(body).outcome().await,
        "403 no_route"
    );
    assert_eq!(preflight("OPTIONS", "/open").http2(true).outcome().await, OK);
}

#[tokio::test]
async fn a_path_that_servers_read_differently_is_refused() {
    let routes = "routes: [{path: /admin/**, scopes: [admin]}, {path: /**, public: true}]";
    let gate = Fixture::new().await.with(routes).start().await;
    for path in [
        "/x/../admin",
        "/x/%2e%2E/admin",
        "/x/.%2e/admin",
        "/x/..;/admin",
        "/x/%252e%252e/admin",
        "/x%2f..%2fadmin",
        "/x\\..\\admin",
        "/./admin",
        "/ADMIN",
        "/%61dmin",
        "//admin",
        "/admin;x=1",
        "/admin%2Fusers",
        "/admin%00",
    ] {
        assert_eq!(gate.get(path).outcome().await, "400 path_ambiguous", "{path}");
    }
    assert!(gate.upstream.requests().is_empty());
}

#[tokio::test]
async fn odd_paths_under_one_route_are_forwarded_unchanged() {
    let gate = Fixture::new().await.start().await;
    let token = token_for("alice");
    for target in
        ["/q/%2F/x", "/a//b", "/a/", "/A;b=c", "/%7e?x=%2f&y=../..", "/.well-known/x", "/a?"]
    {
        for http2 in [false, true] {
            assert_eq!(gate.get(target).token(&token).http2(http2).outcome().await, OK, "{target}");
            assert_eq!(gate.upstream.last().uri.to_string(), target);
        }
    }
}

#[tokio::test]
async fn bindings_and_route_networks_see_the_plain_client_address() {
    let fixture = Fixture::new()
        .await
        .with("trusted_proxies: [127.0.0.1]")
        .with("routes: [{path: /inside, cidrs: [192.0.2.0/24, '2001:db8::/32']}, {path: /}]");
    let gate = fixture.start().await;
    let bound = token(json!({"bound_cidrs": ["192.0.2.7", "2001:db8::/64"]}));
    for (client, outcome) in [
        ("192.0.2.7", OK),
        ("192.0.2.7:5123", OK),
        ("[2001:db8::7]:5123", OK),
        ("2001:db8::7", OK),
        ("::ffff:192.0.2.7", OK),
        ("198.51.100.1", ADDRESS_NOT_ALLOWED),
        ("unknown", "400 request_malformed"),
    ] {
        for (path, token) in [("/", &bound), ("/inside", &token_for("bob"))] {
            let request = gate.get(path).token(token).header("x-forwarded-for", client);
            assert_eq!(request.outcome().await, outcome, "{client} {path}");
        }
    }
    assert_eq!(gate.outcome(&token(json!({"bound_cidrs": "127.0.0.0/8"}))).await, OK);
    assert_eq!(gate.outcome(&token(json!({"bound_cidrs": "office"}))).await, INVALID);
}

#[tokio::test]
async fn an_ipv4_peer_of_an_ipv6_socket_counts_as_ipv4() {
    let fixture = Fixture::new().await;
    let proxy =
        format!("proxy: {{listen: '[::ffff:127.0.0.1]:0', upstream: '{}'}}", fixture.upstream.url);
    let gate = fixture.with(&proxy).start().await;
    assert_eq!(gate.outcome(&token(json!({"bound_cidrs": "127.0.0.1"}))).await, OK);
    assert_eq!(gate.upstream.last().header("x-forwarded-for"), ["127.0.0.1"]);
}
