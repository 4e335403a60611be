//! Tests that signals can't make warrants without bound, and what happens at the limit.

use super::*;

#[tokio::test]
async fn a_target_has_one_warrant_which_only_a_later_signal_changes() {
    let authority = start_with("", "max_warrants: 1").await;
    let start = now();
    let issued = |age: u64| token(json!({"iat": start - age}));
    for (age, issued_events) in [(300, 1), (100, 2), (200, 2), (100, 2)] {
        assert_eq!(log_out(&authority, &logout_token(json!({"iat": start - age}))).await, OK);
        assert_eq!(api_warrants(&authority).await.len(), 1);
        assert_eq!(authority.events(json!({"event": "warrant_issued"})).await.len(), issued_events);
    }
    assert_eq!(authority.outcome(&issued(150)).await, REVOKED);
    assert_eq!(authority.outcome(&issued(50)).await, OK);
}

#[tokio::test]
async fn a_shorter_ttl_does_not_shorten_a_warrant_that_is_replaced() {
    let mut authority = start("").await;
    assert_eq!(log_out(&authority, &logout_token(json!({"iat": now() - 30}))).await, OK);
    let [first] = api_warrants(&authority).await.try_into().unwrap();
    let section = Authority::section("receivers: {audiences: [shop], warrant_ttl: 1h}");
    authority.gate.reconfigure(&section).await;
    assert_eq!(log_out(&authority, &logout_token(json!({}))).await, OK);
    let [second] = api_warrants(&authority).await.try_into().unwrap();
    assert_eq!(first["expires"], second["expires"]);
    assert_ne!(first["match"], second["match"]);
}

#[tokio::test]
async fn at_the_limit_derived_tokens_end_and_the_signal_is_not_acknowledged() {
    let authority = start_with("", "max_warrants: 2").await;
    for sid in ["s1", "s2"] {
        assert_eq!(log_out(&authority, &logout_token(json!({"sid": sid}))).await, OK);
    }
    let mut authority = authority.restart().await;
    let [derived, _outside] = login(&authority, json!({"sub": "bob", "sid": "s3"})).await;
    let unseen = token(json!({"sub": "bob", "sid": "s3", "iat": now() - 60}));
    let logout = logout_token(json!({"sub": "bob", "sid": "s3"}));
    assert_contains(&log_out(&authority, &logout).await, "503");
    assert_eq!(revoke_sessions(&authority, json!({"session": opaque("s4")})).await, 503);
    assert_eq!(authority.outcome(&derived).await, REVOKED);
    assert_eq!(authority.events(json!({"event": "signal_incomplete"})).await.len(), 2);
    assert_eq!(api_warrants(&authority).await.len(), 2);

    // Whole users, another issuer and an operator each have room of their own.
    assert_eq!(revoke_sessions(&authority, user("carol")).await, 202);
    assert_eq!(log_out(&authority, &logout_token(json!({"iss": OTHER, "sid": "s3"}))).await, OK);
    put_warrant(&authority, "mine", json!({"match": {"subject": "dave"}})).await;

    let section = Authority::section("receivers: {audiences: [shop], max_warrants: 3}");
    authority.gate.reconfigure(&section).await;
    assert_eq!(log_out(&authority, &logout).await, OK);
    assert_eq!(authority.outcome(&unseen).await, REVOKED);
}

#[tokio::test]
async fn a_warrant_that_expires_gives_its_room_back() {
    let authority = start_with("", "max_warrants: 1, warrant_ttl: 1s").await;
    assert_eq!(revoke_sessions(&authority, user("alice")).await, 202);
    wait_until("room", async || revoke_sessions(&authority, user("bob")).await == 202).await;
}

#[tokio::test]
async fn a_signal_that_is_older_than_its_warrant_would_be_still_ends_derived_tokens() {
    let authority = start_with("", "warrant_ttl: 1m").await;
    let [derived, _outside] = login(&authority, json!({"iat": now() - 600})).await;
    assert_eq!(log_out(&authority, &logout_token(json!({"iat": now() - 300}))).await, OK);
    assert_eq!(authority.outcome(&derived).await, REVOKED);
    assert_eq!(api_warrants(&authority).await, [] as [Value; 0]);
}
