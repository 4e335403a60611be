//! Tests how `POST /tokens` opens a session, and how a profile limits the session.

use crate::support::*;

#[tokio::test]
async fn a_login_service_gets_a_pair_that_says_what_it_asked_for() {
    let authority = Authority::start("").await;
    let body =
        json!({"user_id": 42, "tenant": "acme", "scope": "a b a", "claims": {"role": "clerk"}});
    let reply = authority.as_root("POST", "/tokens").json(body).await;
    assert_eq!((reply.status, reply.header("cache-control")), (201, Some("no-store")));
    assert_eq!(reply.header("set-cookie"), None);
    let body = reply.json();
    let pair = TokenPair::from_json(&reply.json());
    let access = claims_of(&pair.access);
    let refresh = claims_of(&pair.refresh);
    let expected = json!([AUTHORITY, "orders", "42", "acme", "a b", "clerk"]);
    assert_eq!(
        json!(["iss", "aud", "sub", "tenant", "scope", "role"].map(|name| &access[name])),
        expected
    );
    assert_eq!(body["accessTokenExpiration"], access["exp"]);
    assert_eq!(body["refreshTokenExpiration"], refresh["exp"]);
    assert_eq!((ttl_seconds(&pair.access), ttl_seconds(&pair.refresh)), (180, 2700));

    assert_eq!(authority.outcome(&pair.access).await, OK);
    let seen = authority.upstream.last();
    assert_eq!(
        (seen.header("x-auth-subject"), seen.header("x-auth-tenant")),
        (vec!["42"], vec!["acme"])
    );
    assert_eq!(authority.outcome(&pair.refresh).await, INVALID);
    assert_eq!(authority.refresh(&pair.access).outcome().await, INVALID);
    assert_eq!(lookup_self(&authority, &pair.access).await, VAULT_DENIED);
}

#[tokio::test]
async fn a_session_is_a_lease_under_its_tenant() {
    let authority = Authority::start("").await;
    let of = async |tenant| authority.log_in(json!({"sub": "alice", "tenant": tenant})).await;
    let first = of("acme").await;
    let second = of("acme").await;
    let other = of("acme2").await;
    let sid = text(&claims_of(&first.access)["sid"]);
    assert!(sid.starts_with("auth/tokens/acme/"), "{sid}");
    assert_eq!(claims_of(&first.refresh)["sid"], sid);

    authority.write("/v1/sys/leases/revoke", json!({"lease_id": sid})).await;
    assert_ended(&authority, &first).await;
    assert_eq!(authority.outcome(&second.access).await, OK);
    authority.write("/v1/sys/leases/revoke-prefix/auth/tokens/acme", json!({})).await;
    assert_ended(&authority, &second).await;
    assert_eq!(authority.outcome(&other.access).await, OK);
}

#[tokio::test]
async fn only_a_caller_with_the_policy_opens_sessions_but_a_refresh_token_needs_none() {
    let authority = Authority::start("").await;
    let issue = |body| authority.api("POST", "/tokens").json(body);
    let alice = || issue(json!({"sub": "alice"}));
    let idle = authority.create_token(json!({"policies": ["default"]})).await;
    assert_eq!(alice().outcome().await, "403 permission_denied");
    assert_eq!(alice().token(&idle).outcome().await, "403 permission_denied");
    let rules = r#"path "tokens" { capabilities = ["create"] }"#;
    let login = authority.token_with_policy("login", rules).await;
    let pair = TokenPair::from_json(&alice().header("x-vault-token", &login).await.success());

    let as_another = issue(json!({"sub": "bob", "refreshToken": pair.refresh}));
    assert_eq!(as_another.outcome().await, "403 permission_denied");
    let next = issue(json!({"refreshToken": pair.refresh, "scope": "admin"})).await;
    assert_eq!(next.status, 201);
    assert_eq!(claims_of(&TokenPair::from_json(&next.json()).access)["scope"], "");
    assert_eq!(issue(json!({"refreshToken": pair.refresh})).outcome().await, SESSION_ENDED);
}

#[tokio::test]
async fn bad_input_and_claims_that_are_ours_are_refused() {
    let authority = Authority::start("").await;
    let ours =
        ["iss", "sub", "aud", "exp", "jti", "sid", "tenant", "scope", "scp", "area", "act", "gen"];
    let overriding = ours.map(|name| json!({"sub": "alice", "claims": {name: "x"}}));
    let malformed = [
        json!({}),
        json!({"sub": ["alice"]}),
        json!({"sub": "alice", "tenant": "a/b"}),
        json!({"sub": "alice", "profile": "desktop"}),
        json!({"sub": "alice", "scopes": "misspelt"}),
        json!({"sub": "alice", "tokenTransport": "header"}),
        json!({"sub": "alice", "bound_cidrs": ["the office"]}),
        json!({"sub": "alice", "claims": {"type": "refresh"}}),
        json!({"sub": "alice", "claims": {"roles": "x".repeat(30_000)}}),
    ];
    for body in overriding.into_iter().chain(malformed) {
        let outcome = authority.as_root("POST", "/tokens").json(body.clone()).outcome().await;
        assert_eq!(outcome, BAD_REQUEST, "{:.100}", body.to_string());
    }
    assert_eq!(authority.events(json!({"event": "session_issued"})).await, [] as [Value; 0]);
}

#[tokio::test]
async fn without_a_default_a_tenant_is_required() {
    let authority =
        Authority::init(Fixture::new().await.with("authority: {listen: '127.0.0.1:0'}")).await;
    let reply = authority.as_root("POST", "/tokens").json(json!({"sub": "alice"})).await;
    assert_eq!(reply.outcome(), BAD_REQUEST);
    assert_contains(&reply.text(), "`tenant` is missing");
    let pair = authority.log_in(json!({"sub": "alice", "tenant": "acme"})).await;
    assert_eq!(authority.outcome(&pair.access).await, OK);
}

#[tokio::test]
async fn a_token_for_another_audience_is_refused_by_this_gate_and_still_refreshes() {
    let authority = Authority::start("").await;
    let pair = authority.log_in(json!({"sub": "alice", "audience": ["stock", "mail"]})).await;
    assert_eq!(authority.outcome(&pair.access).await, INVALID);
    let next = refreshed(&authority, &pair).await;
    assert_eq!(claims_of(&next.access)["aud"], json!(["stock", "mail"]));
}

#[tokio::test]
async fn a_profile_sets_the_lifetimes_and_caps_the_scopes() {
    let mut authority = Authority::start("profiles: {mobile: {scopes: [read, list]}}").await;
    let pair = authority
        .log_in(json!({"sub": "alice", "profile": "mobile", "scope": ["read", "write", "list"]}))
        .await;
    assert_eq!((ttl_seconds(&pair.access), ttl_seconds(&pair.refresh)), (600, 14 * 86_400));
    assert_eq!(claims_of(&pair.access)["scope"], "read list");

    let tighter = "profiles: {mobile: {scopes: [read], access_ttl: 1m}}";
    authority.reconfigure(&Authority::section(tighter)).await;
    let next = refreshed(&authority, &pair).await;
    assert_eq!(
        (text(&claims_of(&next.access)["scope"]), ttl_seconds(&next.access)),
        ("read".into(), 60)
    );
}

#[tokio::test]
async fn a_refresh_moves_the_idle_limit_but_never_the_absolute_one() {
    let authority = Authority::start(
        "profiles: {web: {refresh_ttl: 10m}, short: {refresh_ttl: 1h, max_ttl: 1m}}",
    )
    .await;
    let idle = session(&authority, "alice").await;
    let capped = authority.log_in(json!({"sub": "alice", "profile": "short"})).await;
    assert_eq!((ttl_seconds(&capped.access), ttl_seconds(&capped.refresh)), (60, 60));
    wait_for_second(now() + 1).await;
    let end = |pair: &TokenPair| claims_of(&pair.refresh)["exp"].as_u64().unwrap();
    assert!(end(&refreshed(&authority, &idle).await) > end(&idle));
    assert_eq!(end(&refreshed(&authority, &capped).await), end(&capped));
}

#[tokio::test]
async fn an_idle_session_expires_and_is_pruned() {
    let authority = Authority::start("profiles: {web: {refresh_ttl: 2s}}").await;
    let pair = session(&authority, "alice").await;
    authority.wait_for_audit(json!({"event": "leases_expired", "count": 1})).await;
    assert_eq!(authority.outcome(&pair.access).await, EXPIRED);
    assert_eq!(authority.refresh(&pair.refresh).outcome().await, EXPIRED);
    let listed = authority.as_root("LIST", "/v1/sys/leases/lookup/auth/tokens/main").await;
    assert_eq!(listed.status, 404);
}
