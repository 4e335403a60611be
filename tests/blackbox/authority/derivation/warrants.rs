//! Tests how warrants apply to derived tokens, and to the requests that ask for such tokens.

use crate::support::*;

async fn deny(authority: &Authority, matching: Value) {
    put_warrant(authority, "test", json!({"action": "deny", "match": matching})).await;
}

#[tokio::test]
async fn a_warrant_on_who_a_token_is_for_matches_each_kind_of_derived_token() {
    let authority = Derivations::start("").await;
    let alice = json!({"tenant": "acme", "email": "alice@acme.example", "sid": "laptop"});
    let bob = json!({"sub": "bob", "tenant": "zeta", "email": "bob@zeta.example", "sid": "phone"});
    let alices = authority.derive_each_kind(&authority.provider.token(alice)).await;
    let bobs = authority.derive_each_kind(&authority.provider.token(bob)).await;
    let local = session(&authority, "carol").await.access;

    for (matching, for_bob) in [
        (json!({"issuer": ISSUER}), DENIED),
        (json!({"subject": "alice"}), OK),
        (json!({"issuer": ISSUER, "subject": "alice"}), OK),
        (json!({"tenant": "acme"}), OK),
        (json!({"email": "Alice@Acme.example"}), OK),
        (json!({"email_domain": "acme.example"}), OK),
        (json!({"session": "laptop"}), OK),
    ] {
        deny(&authority, matching.clone()).await;
        for (tokens, expected) in [(&alices, DENIED), (&bobs, for_bob)] {
            for (kind, token) in tokens {
                assert_eq!(authority.outcome(token).await, expected, "{kind}, {matching}");
            }
        }
        assert_eq!(authority.outcome(&local).await, OK, "{matching}");
    }
    lift_warrant(&authority, "test").await;
    for (kind, token) in &alices {
        assert_eq!(authority.outcome(token).await, OK, "{kind}");
    }
}

#[tokio::test]
async fn a_user_who_is_denied_an_area_keeps_the_old_token() {
    let areas = "entry_area: hall, areas: {hall: {to: [billing]}, billing: {}}";
    let authority = Authority::start(areas).await;
    deny(&authority, json!({"subject": "bob", "claims": {"area": "billing"}})).await;
    for (subject, status, old_token) in [("bob", 400, OK), ("alice", 200, REVOKED)] {
        let token = session(&authority, subject).await.access;
        assert_eq!(authority.exchange(&token, &[("area", "billing")]).await.status, status);
        assert_eq!(authority.outcome(&token).await, old_token);

        let token = session(&authority, subject).await.access;
        let by_cookie =
            authority.api("POST", "/authn/area").header("cookie", &format!("tok={token}"));
        assert_eq!(by_cookie.json(json!({"area": "billing"})).await.status, status);
        assert_eq!(authority.outcome(&token).await, old_token);
    }
}

#[tokio::test]
async fn no_exchange_or_login_gives_a_token_that_a_warrant_already_refuses() {
    let authority = Derivations::start("").await;
    let outside = authority.provider.token(json!({}));
    let access = session(&authority, "alice").await.access;
    let service = authority.service("cart").await;
    for (matching, request, status) in [
        (json!({"claims": {"area": "hall"}}), authority.exchange(&outside, &[]), 400),
        (
            json!({"claims": {"/act/sub": "token-cart"}}),
            authority.exchange(&access, &[("actor_token", &service)]),
            400,
        ),
        (json!({"scope": "worker"}), authority.jwt_login("jwt", &outside), 403),
    ] {
        deny(&authority, matching.clone()).await;
        assert_eq!(request.await.status, status, "{matching}");
    }
    lift_warrant(&authority, "test").await;
    for source in [outside, access, service] {
        assert_eq!(authority.outcome(&source).await, OK);
    }
}

#[tokio::test]
async fn a_warrant_on_the_applications_requests_leaves_refreshes_and_exchanges_alone() {
    let authority = Derivations::start("").await;
    let service = authority.service("cart").await;
    for (warrant, at_gate) in [
        (json!({"match": {"subject": "alice", "not": {"path": "/orders/**"}}}), REVOKED),
        (json!({"action": "deny", "match": {"subject": "alice", "method": "POST"}}), DENIED),
    ] {
        put_warrant(&authority, "test", warrant).await;
        let outside = authority.provider.token(json!({}));
        let pair = TokenPair::from_json(&authority.exchange(&outside, &[]).await.success());
        let pair = refreshed(&authority, &pair).await;
        let grant = [("grant_type", "refresh_token"), ("refresh_token", &pair.refresh)];
        let pair = TokenPair::from_json(
            &authority.api("POST", "/oauth/token").form(&grant).await.success(),
        );
        let area = exchanged(&authority, &pair.access, &[("area", "billing")]).await;
        let held = exchanged(&authority, &area, &[("actor_token", &service)]).await;

        assert_eq!(authority.get("/orders/new").token(&held).outcome().await, OK);
        assert_eq!(authority.request("POST", "/admin").token(&held).outcome().await, at_gate);
    }
}

#[tokio::test]
async fn a_warrant_that_names_the_route_applies_to_a_refresh_or_an_exchange() {
    let authority = Derivations::start("").await;
    let pair = session(&authority, "alice").await;
    let change_area = || authority.exchange(&pair.access, &[("area", "billing")]).outcome();

    deny(&authority, json!({"path": "/authn/refresh", "method": "POST"})).await;
    assert_eq!(authority.refresh(&pair.refresh).outcome().await, "401 request_denied");
    assert_eq!(change_area().await, OK);
    deny(&authority, json!({"path": "/oauth/token"})).await;
    assert_eq!(change_area().await, BAD_REQUEST);
    refreshed(&authority, &pair).await;
}
