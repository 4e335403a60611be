//! Tests that a refresh token works only once, and what a second use does.

use crate::support::*;

#[tokio::test]
async fn a_second_use_ends_that_whole_session_and_no_other() {
    let authority = Authority::start("").await;
    let first = session(&authority, "alice").await;
    let other = session(&authority, "alice").await;
    let reply = authority.refresh(&first.refresh).await;
    let second = TokenPair::from_json(&reply.json());
    let expires: jiff::Timestamp = text(&reply.json()["refreshTokenExpiration"]).parse().unwrap();
    assert_eq!((reply.status, &reply.json()["tokenTransport"]), (200, &json!("body")));
    assert_eq!(claims_of(&second.refresh)["exp"], expires.as_second());
    assert_eq!(authority.outcome(&first.access).await, OK);

    assert_eq!(authority.refresh(&first.refresh).outcome().await, SESSION_ENDED);
    assert_ended(&authority, &first).await;
    assert_ended(&authority, &second).await;
    assert_eq!(authority.outcome(&refreshed(&authority, &other).await.access).await, OK);
}

#[tokio::test]
async fn a_forged_refresh_token_ends_nothing() {
    let authority = Authority::start("").await;
    let first = session(&authority, "alice").await;
    let second = refreshed(&authority, &first).await;
    let copy = Key::named("k")
        .sign(&header_of(&first.refresh).to_string(), &claims_of(&first.refresh).to_string());
    assert_eq!(authority.refresh(&copy).outcome().await, INVALID);
    assert_eq!(authority.api("POST", "/authn/logout").token(&copy).outcome().await, INVALID);
    assert_eq!(authority.refresh("junk").outcome().await, "401 token_malformed");
    refreshed(&authority, &second).await;
}

#[tokio::test]
async fn of_concurrent_refreshes_with_one_token_exactly_one_succeeds() {
    let authority = Authority::start("").await;
    for round in 1..=5 {
        let pair = session(&authority, "alice").await;
        let replies = race((0..16).map(|_| authority.refresh(&pair.refresh))).await;
        let (won, lost): (Vec<_>, Vec<_>) = replies.iter().partition(|reply| reply.status == 200);
        assert_eq!(won.len(), 1);
        assert!(lost.iter().all(|reply| reply.outcome() == SESSION_ENDED), "{lost:?}");
        assert_ended(&authority, &TokenPair::from_json(&won[0].json())).await;
        assert_eq!(authority.events(json!({"event": "refresh_reused"})).await.len(), round);
    }
}

#[tokio::test]
async fn with_grace_tabs_that_refresh_at_once_all_get_the_same_successor() {
    let authority = Authority::start("profiles: {web: {reuse_grace: 1m}}").await;
    let first = session(&authority, "alice").await;
    let mut chain = vec![first];
    for round in 0..3 {
        let replies = race((0..16).map(|_| authority.refresh(&chain[round].refresh))).await;
        let mut pairs: Vec<_> =
            replies.iter().map(|reply| TokenPair::from_json(&reply.success())).collect();
        pairs.dedup();
        assert_eq!(pairs.len(), 1);
        assert_eq!(authority.outcome(&pairs[0].access).await, OK);
        chain.extend(pairs);
    }
    // Only the immediate predecessor has the grace.
    assert_eq!(authority.refresh(&chain[1].refresh).outcome().await, SESSION_ENDED);
    assert_ended(&authority, &chain[3]).await;
}

#[tokio::test]
async fn after_the_grace_a_second_use_is_a_reuse() {
    let authority = Authority::start("profiles: {web: {reuse_grace: 300ms}}").await;
    let first = session(&authority, "alice").await;
    let second = refreshed(&authority, &first).await;
    wait_until("the grace to end", async || {
        let outcome = authority.refresh(&first.refresh).outcome().await;
        assert!([OK, SESSION_ENDED].contains(&outcome.as_str()), "{outcome}");
        outcome == SESSION_ENDED
    })
    .await;
    assert_ended(&authority, &second).await;
}

#[tokio::test]
async fn sessions_keys_and_what_was_spent_outlive_a_crash_and_no_token_is_kept_in_the_clear() {
    let authority = Authority::start("profiles: {mobile: {reuse_grace: 5m}}").await;
    let web = session(&authority, "alice").await;
    let ended = session(&authority, "bob").await;
    let mobile = authority.log_in(json!({"sub": "alice", "profile": "mobile"})).await;
    let next_web = refreshed(&authority, &web).await;
    let next_mobile = refreshed(&authority, &mobile).await;
    authority.api("POST", "/authn/logout").token(&ended.access).await.success();

    let kept = authority.stored_text() + &authority.process.stdout() + &authority.process.stderr();
    for token in
        [&web, &next_web, &next_mobile].into_iter().flat_map(|pair| [&pair.access, &pair.refresh])
    {
        assert!(!kept.contains(token.rsplit('.').next().unwrap()));
    }

    let authority = authority.restart().await;
    assert_ended(&authority, &ended).await;
    assert_eq!(refreshed(&authority, &mobile).await, next_mobile);
    assert_eq!(authority.outcome(&next_web.access).await, OK);
    assert_eq!(authority.refresh(&web.refresh).outcome().await, SESSION_ENDED);
    assert_ended(&authority, &next_web).await;
}
