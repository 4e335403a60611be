//! Tests `login.token_lifetime`, which caps the lifetime of every login.

use crate::support::*;

const POLICY: &str = "login: {token_lifetime: 1h}";

/// Starts an authority with an AppRole. The role's policy allows everything, and its tokens would
/// last a month.
async fn start(keys: &str) -> Authority {
    let authority = Authority::start(keys).await;
    let rules = r#"path "*" { capabilities = ["create", "read", "update", "list", "sudo"] }"#;
    authority.write("/v1/sys/policies/acl/all", json!({"policy": rules})).await;
    authority.write("/v1/sys/auth/approle", json!({"type": "approle"})).await;
    let role = json!({"token_policies": "all", "token_ttl": "720h"});
    authority.write("/v1/auth/approle/role/job", role).await;
    authority
}

async fn log_in(authority: &Authority) -> String {
    let role = authority.read("/v1/auth/approle/role/job/role-id").await;
    let secret = authority.write("/v1/auth/approle/role/job/secret-id", json!({})).await;
    let body =
        json!({"role_id": role["data"]["role_id"], "secret_id": secret["data"]["secret_id"]});
    let login = authority.api("POST", "/v1/auth/approle/login").json(body).await.success();
    text(&login["auth"]["client_token"])
}

/// Returns the token's remaining minutes, rounded up.
async fn minutes_left(authority: &Authority, token: &str) -> u64 {
    let found = authority.write("/v1/auth/token/lookup", json!({"token": token})).await;
    found["data"]["ttl"].as_u64().unwrap().div_ceil(60)
}

#[tokio::test]
async fn the_policy_caps_every_login_and_not_an_operators_token() {
    let authority = start(POLICY).await;
    let token = log_in(&authority).await;
    let renewal = authority.api("POST", "/v1/auth/token/renew-self").token(&token);
    renewal.json(json!({"increment": "100h"})).await.success();
    assert_eq!(minutes_left(&authority, &token).await, 60);

    let issued = authority.log_in(json!({"sub": "alice", "profile": "mobile"})).await;
    let adopted = authority.exchange(&token_for("alice"), &[("profile", "mobile")]).await.success();
    for pair in [issued, TokenPair::from_json(&adopted)] {
        assert_eq!(ttl_seconds(&pair.refresh), 3600);
        let next = refreshed(&authority, &pair).await;
        assert_eq!(claims_of(&next.refresh)["exp"], claims_of(&pair.refresh)["exp"]);
    }
    let on_purpose = authority.create_token(json!({"policies": ["all"], "ttl": "100h"})).await;
    assert_eq!(minutes_left(&authority, &on_purpose).await, 6000);
}

#[tokio::test]
async fn a_logins_token_cannot_list_or_create_tokens_unless_trusted_and_then_not_past_its_end() {
    let mut authority = start(POLICY).await;
    let token = log_in(&authority).await;
    let requests = [
        ("POST", "/v1/auth/token/create", json!({})),
        ("POST", "/v1/auth/token/create-orphan", json!({})),
        ("LIST", "/v1/auth/token/accessors", json!({})),
        ("GET", "/v1/sys/long-lived", json!({})),
        ("POST", "/tokens", json!({"sub": "alice"})),
    ];
    for (method, path, body) in requests.clone() {
        let outcome = if path.starts_with("/v1/") {
            "403 permission denied: a token from a login can't list or create tokens"
        } else {
            "403 permission_denied"
        };
        assert_eq!(
            authority.api(method, path).token(&token).json(body).outcome().await,
            outcome,
            "{path}"
        );
    }
    assert_eq!(lookup_self(&authority, &token).await, OK);

    authority.reconfigure(&Authority::section("login: {token_lifetime: 1h, trusted: true}")).await;
    for (method, path, body) in requests {
        authority.api(method, path).token(&token).json(body).await.success();
    }
    let orphan = authority.api("POST", "/v1/auth/token/create-orphan").token(&token);
    let orphan = text(&orphan.json(json!({"ttl": "100h"})).await.success()["auth"]["client_token"]);
    assert_eq!(minutes_left(&authority, &orphan).await, 60);
}

#[tokio::test]
async fn what_predates_the_policy_is_listed_and_fixed_sparing_roots_and_service_accounts() {
    let mut authority = start("").await;
    let token = log_in(&authority).await;
    let pair = session(&authority, "alice").await;
    let on_purpose = authority.create_token(json!({"policies": ["all"], "ttl": "100h"})).await;
    assert_eq!(
        authority.as_root("POST", "/v1/sys/long-lived").outcome().await,
        "400 there is no policy to apply: set `authority.login.token_lifetime`"
    );

    authority.reconfigure(&Authority::section("login: {token_lifetime: 10m}")).await;
    let holders = async || {
        let listed = authority.read("/v1/sys/long-lived").await;
        let holders = listed["data"]["holders"].as_array().unwrap().iter();
        json!(
            holders.map(|holder| json!([holder["subject"], holder["spared"]])).collect::<Vec<_>>()
        )
    };
    assert_eq!(holders().await, json!([["alice", false], ["job", false], ["root", true]]));
    assert_eq!(minutes_left(&authority, &token).await, 720 * 60);

    authority.write("/v1/sys/long-lived", json!({})).await;
    assert_eq!(holders().await, json!([["root", true]]));
    assert_eq!(
        [minutes_left(&authority, &token).await, minutes_left(&authority, &on_purpose).await],
        [10, 6000]
    );
    assert_eq!(
        authority.read("/v1/auth/token/lookup-self").await["data"]["expire_time"],
        Value::Null
    );
    assert!(ttl_seconds(&refreshed(&authority, &pair).await.refresh) <= 600);
}
