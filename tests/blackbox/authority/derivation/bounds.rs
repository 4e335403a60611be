//! Tests `exchange_profiles`, and the limits on the number of sessions.

use crate::support::*;

async fn exchange_for_session(authority: &Authority, outside: &str) -> TokenPair {
    TokenPair::from_json(&authority.exchange(outside, &[]).await.success())
}

async fn assert_all_live(authority: &Authority, pairs: &[TokenPair]) {
    for (index, pair) in pairs.iter().enumerate() {
        assert_eq!(authority.outcome(&pair.access).await, OK, "session {index}");
    }
}

#[tokio::test]
async fn an_exchange_gets_only_a_listed_profile_and_a_login_service_gets_any() {
    let mut authority = Authority::start("exchange_profiles: [web]").await;
    let outcomes = async |authority: &Authority| {
        let exchange = |parameters| authority.exchange(&token_for("alice"), parameters).outcome();
        let by_default = exchange(&[]).await;
        [
            by_default,
            exchange(&[("profile", "web")]).await,
            exchange(&[("profile", "mobile")]).await,
        ]
    };
    assert_eq!(outcomes(&authority).await, [OK, OK, BAD_REQUEST]);
    authority.log_in(json!({"sub": "alice", "profile": "mobile"})).await;

    for (keys, expected) in [
        ("exchange_profiles: [mobile]", [OK, BAD_REQUEST, OK]),
        ("exchange_profiles: []", [BAD_REQUEST; 3]),
        ("", [OK; 3]),
    ] {
        authority.reconfigure(&Authority::section(keys)).await;
        assert_eq!(outcomes(&authority).await, expected, "{keys}");
    }
}

#[tokio::test]
async fn an_exchange_that_names_no_profile_gets_a_listed_one() {
    let authority = Authority::start("profiles: {kiosk: {}}, exchange_profiles: [kiosk]").await;
    let access = exchanged(&authority, &token_for("alice"), &[]).await;
    assert_eq!(claims_of(&access)["client_id"], "kiosk");
}

#[tokio::test]
async fn a_bound_that_cannot_be_meant_is_a_config_error() {
    for (keys, named) in [
        ("exchange_profiles: [kiosk]", "kiosk"),
        ("limits: {sessions_per_subject: 0}", "sessions_per_subject"),
        ("limits: {sessions_per_token: 0}", "sessions_per_token"),
    ] {
        assert_contains(&Fixture::new().await.authority(keys).validation_errors().await, named);
    }
}

#[tokio::test]
async fn past_the_limit_of_one_token_its_oldest_session_ends() {
    let authority = Authority::start("limits: {sessions_per_token: 2}").await;
    let other_token = exchange_for_session(&authority, &token_for("alice")).await;
    for outside in [token_for("alice"), token(json!({"jti": null}))] {
        let oldest = exchange_for_session(&authority, &outside).await;
        let second = exchange_for_session(&authority, &outside).await;
        // A refresh does not make a session younger.
        let oldest = refreshed(&authority, &oldest).await;
        let third = exchange_for_session(&authority, &outside).await;
        assert_ended(&authority, &oldest).await;
        assert_all_live(&authority, &[second, third, other_token.clone()]).await;
    }
}

#[tokio::test]
async fn a_login_service_is_not_held_to_the_limit_of_one_token() {
    let authority = Authority::start("limits: {sessions_per_token: 1}").await;
    let policy = r#"path "tokens" { capabilities = ["update"] }"#;
    let service = authority.token_with_policy("login", policy).await;
    let mut pairs = Vec::new();
    for subject in ["alice", "bob", "alice"] {
        let request = authority.api("POST", "/tokens").token(&service);
        pairs.push(TokenPair::from_json(&request.json(json!({"sub": subject})).await.success()));
    }
    assert_all_live(&authority, &pairs).await;
}

#[tokio::test]
async fn past_the_limit_of_a_subject_the_oldest_session_in_that_tenant_ends() {
    let authority = Authority::start("limits: {sessions_per_subject: 2}").await;
    let others = [
        session(&authority, "bob").await,
        authority.log_in(json!({"sub": "alice", "tenant": "acme"})).await,
    ];
    let first = session(&authority, "alice").await;
    let second = exchange_for_session(&authority, &token_for("alice")).await;
    assert_eq!(authority.outcome(&first.access).await, OK);
    let third = exchange_for_session(&authority, &token_for("alice")).await;
    assert_ended(&authority, &first).await;
    let fourth = session(&authority, "alice").await;
    assert_ended(&authority, &second).await;
    assert_all_live(&authority, &[third, fourth]).await;
    assert_all_live(&authority, &others).await;
}

#[tokio::test]
async fn exchanges_that_race_stay_within_the_limit() {
    let authority = Authority::start("limits: {sessions_per_token: 3}").await;
    let outside = token_for("alice");
    let mut live = 0;
    for reply in race((0..12).map(|_| authority.exchange(&outside, &[]))).await {
        if authority.outcome(&text(&reply.success()["access_token"])).await == OK {
            live += 1;
        }
    }
    assert_eq!(live, 3);
}
