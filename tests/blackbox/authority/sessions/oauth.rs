//! Tests the OAuth endpoints: the refresh grant, revocation, introspection and metadata.

use crate::support::*;

async fn introspect(authority: &Authority, token: &str) -> Value {
    authority.as_root("POST", "/oauth/introspect").form(&[("token", token)]).await.success()
}

#[tokio::test]
async fn the_refresh_grant_narrows_one_access_token_and_not_the_session() {
    let authority = Authority::start("").await;
    let grant = |token: &str, scope| {
        let form = [("grant_type", "refresh_token"), ("refresh_token", token), ("scope", scope)];
        authority.api("POST", "/oauth/token").form(&form)
    };
    let first = authority.log_in(json!({"sub": "alice", "scope": "read write"})).await;
    assert_eq!(grant(&first.refresh, "read admin").outcome().await, "400 invalid_scope");

    let reply = grant(&first.refresh, "read").await;
    let second = TokenPair::from_json(&reply.success());
    assert_eq!(reply.header("cache-control"), Some("no-store"));
    assert_eq!(
        json!([reply.json()["token_type"], claims_of(&second.access)["scope"]]),
        json!(["Bearer", "read"])
    );
    assert!((160..=180).contains(&reply.json()["expires_in"].as_u64().unwrap()));
    assert_eq!(grant(&second.refresh, "").await.success()["scope"], "read write");

    assert_eq!(grant(&first.refresh, "").outcome().await, "400 invalid_grant");
    assert_eq!(grant("", "").outcome().await, BAD_REQUEST);
    let password = authority.api("POST", "/oauth/token").form(&[("grant_type", "password")]);
    assert_eq!(password.outcome().await, "400 unsupported_grant_type");
}

#[tokio::test]
async fn whoever_holds_a_token_may_revoke_it_and_introspection_shows_that() {
    let authority = Authority::start("").await;
    let revoke = async |token: &str| {
        authority.api("POST", "/oauth/revoke").form(&[("token", token)]).outcome().await
    };
    let inactive = json!({"active": false});
    let first = session(&authority, "alice").await;
    let second = refreshed(&authority, &first).await;
    assert_eq!(introspect(&authority, &first.refresh).await, inactive);
    assert_eq!(introspect(&authority, &second.refresh).await["token_type"], "refresh_token");

    let service = authority.create_token(json!({"policies": ["default"]})).await;
    for token in [&first.access, &service, &second.refresh] {
        assert_eq!(introspect(&authority, token).await["active"], true);
        assert_eq!(revoke(token).await, OK);
        assert_eq!(introspect(&authority, token).await, inactive);
    }
    assert_ended(&authority, &second).await;
    let logged = authority.events(json!({"event": "revocation"})).await;
    assert_eq!(revoke(&second.refresh).await, OK);
    assert_eq!(authority.events(json!({"event": "revocation"})).await, logged);

    let outside = token_for("alice");
    assert_eq!([revoke(&outside).await, revoke("junk").await, revoke("a.b.c").await], [OK; 3]);
    assert_eq!(authority.outcome(&outside).await, REVOKED);
    let batch = authority.create_token(json!({"policies": ["default"], "type": "batch"})).await;
    assert_eq!(revoke(&batch).await, "400 unsupported_token_type");
}

#[tokio::test]
async fn introspection_needs_a_caller_and_heeds_warrants_without_intercepting() {
    let authority = Authority::start("").await;
    let pair = session(&authority, "alice").await;
    let anonymous = authority.api("POST", "/oauth/introspect").form(&[("token", &pair.access)]);
    assert_eq!(anonymous.outcome().await, "401 invalid_client");
    put_warrant(&authority, "w", json!({"match": {"subject": "alice"}})).await;
    assert_eq!(introspect(&authority, &pair.access).await, json!({"active": false}));
    lift_warrant(&authority, "w").await;
    assert_eq!(introspect(&authority, &pair.access).await["sub"], "alice");
}

#[tokio::test]
async fn the_metadata_names_the_public_address() {
    let authority = Authority::start("public_url: 'https://app.example/auth/'").await;
    let metadata = authority.api("GET", "/.well-known/oauth-authorization-server").await.success();
    assert_eq!(metadata["issuer"], AUTHORITY);
    assert_eq!(metadata["jwks_uri"], "https://app.example/auth/.well-known/jwks.json");
    assert_eq!(metadata["token_endpoint"], "https://app.example/auth/oauth/token");
}

#[tokio::test]
async fn there_is_no_metadata_without_an_address() {
    let section = "authority: {listen: '127.0.0.1:0'}";
    let authority = Authority::init(Fixture::new().await.with(section)).await;
    let reply = authority.api("GET", "/.well-known/oauth-authorization-server").await;
    assert_eq!(reply.outcome(), "404 not_found");
    assert_contains(&reply.text(), "public_url");
}

#[tokio::test]
async fn a_token_that_is_not_valid_yet_is_revoked_all_the_same() {
    let authority = Authority::start("").await;
    let early = token(json!({"jti": "early", "nbf": now() + 600}));
    authority.api("POST", "/oauth/revoke").form(&[("token", &early)]).await.success();
    assert_eq!(authority.outcome(&token(json!({"jti": "early"}))).await, REVOKED);
}

#[tokio::test]
async fn other_verifiers_can_tell_the_two_tokens_apart_by_default() {
    let section = "authority: {listen: '127.0.0.1:0', default_tenant: main}";
    let authority = Authority::init(Fixture::new().await.with(section)).await;
    let pair = refreshed(&authority, &session(&authority, "alice").await).await;
    let access = claims_of(&pair.access);
    let refresh = claims_of(&pair.refresh);
    assert_eq!([&access["aud"], &refresh["aud"]], ["bailiff", "bailiff/oauth/token"]);
    assert_eq!(access["client_id"], "web");
    let named = authority.log_in(json!({"sub": "bob", "claims": {"client_id": "shop"}})).await;
    assert_eq!(claims_of(&named.access)["client_id"], "shop");
}

#[tokio::test]
async fn answers_have_the_headers_and_characters_that_oauth_requires() {
    let authority = Authority::start("").await;
    let issued = authority.exchange(&token_for("alice"), &[]).await;
    assert_eq!(issued.header("pragma"), Some("no-cache"));
    let twice = authority.exchange("a", &[("subject_token", "b")]).await;
    assert_eq!(twice.json()["error_description"], "the parameter 'subject_token' is given twice");
    assert_eq!(twice.header("content-language"), Some("en"));
    let anonymous = authority.api("POST", "/oauth/introspect").form(&[("token", "a")]).await;
    assert_contains(anonymous.header("www-authenticate").unwrap(), "Basic realm=");
}
