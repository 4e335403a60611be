//! Tests the automation rules, which turn events into warrants.

use crate::support::*;

async fn reuse(authority: &Authority, subject: &str) {
    let pair = session(authority, subject).await;
    let next = refreshed(authority, &pair).await;
    assert_eq!(authority.refresh(&pair.refresh).outcome().await, SESSION_ENDED, "{subject:?}");
    assert_eq!(authority.outcome(&next.access).await, REVOKED, "{subject:?}");
}

async fn open_session(authority: &Authority, subject: &str) -> u16 {
    authority.as_root("POST", "/tokens").json(json!({"sub": subject})).await.status
}

#[tokio::test]
async fn three_reuses_quarantine_that_subject_until_the_warrant_is_lifted() {
    let authority =
        Authority::start("automation: [{on: refresh_reuse, count: 3, within: 1h, for: 30m}]").await;
    let alice = session(&authority, "alice").await;
    let bob = session(&authority, "bob").await;
    let namesake = authority.log_in(json!({"sub": "alice", "tenant": "acme"})).await;
    for subject in ["alice", "bob", "alice"] {
        reuse(&authority, subject).await;
    }
    assert_eq!(authority.outcome(&alice.access).await, OK);
    let authority = authority.restart().await;
    reuse(&authority, "alice").await;

    assert_eq!(authority.outcome(&alice.access).await, DENIED);
    assert_eq!(authority.refresh(&alice.refresh).outcome().await, "401 request_denied");
    assert_eq!(open_session(&authority, "alice").await, 403);
    assert_eq!(
        [authority.outcome(&bob.access).await, authority.outcome(&namesake.access).await],
        [OK; 2]
    );

    let [warrant] = api_warrants(&authority).await.try_into().unwrap();
    let time = |name| text(&warrant[name]).parse::<jiff::Timestamp>().unwrap().as_second();
    assert_eq!(
        (&warrant["issued_by"], time("expires") - time("issued_at")),
        (&json!("automation"), 1800)
    );
    lift_warrant(&authority, &text(&warrant["id"])).await;
    assert_eq!(authority.outcome(&refreshed(&authority, &alice).await.access).await, OK);
}

#[tokio::test]
async fn events_outside_the_window_do_not_add_up() {
    let authority =
        Authority::start("automation: [{on: refresh_reuse, count: 2, within: 1s, for: 1h}]").await;
    reuse(&authority, "alice").await;
    wait_for_second(now() + 2).await;
    reuse(&authority, "alice").await;
    assert_eq!(api_warrants(&authority).await, [] as [Value; 0]);
}

#[tokio::test]
async fn no_subjects_name_escapes_its_warrant_or_keeps_its_session() {
    let authority = Authority::start("automation: [{on: refresh_reuse, for: 1h}]").await;
    for subject in [
        "007",
        "null",
        "~",
        "${HOME}",
        " padded ",
        "a\"b\\c\n",
        "é\u{1f600}",
        "\u{7f}\u{85}\u{2028}\u{fffe}",
    ] {
        let other = session(&authority, subject).await;
        reuse(&authority, subject).await;
        assert_eq!(authority.outcome(&other.access).await, DENIED, "{subject:?}");
        assert_eq!(open_session(&authority, subject).await, 403, "{subject:?}");
    }
    assert_eq!(authority.outcome(&session(&authority, "padded").await.access).await, OK);
}

#[tokio::test]
async fn refused_transitions_and_interceptions_count_too() {
    let keys = "entry_area: hall, areas: {hall: {}}, automation: [
        {on: transition_refused, count: 2, action: revoke, for: 1h},
        {on: interception, count: 2, for: 1h}]";
    let fixture = Fixture::new().await.warrants(&["{id: trap, match: {path: /trap}}"]);
    let authority = Authority::init(fixture.authority(keys)).await;
    let pair = session(&authority, "alice").await;
    for outcome in [OK, REVOKED] {
        assert_eq!(
            authority.exchange(&pair.access, &[("area", "vault")]).outcome().await,
            "400 invalid_target"
        );
        assert_eq!(authority.outcome(&pair.access).await, outcome);
    }
    for _ in 0..2 {
        assert_eq!(authority.get("/trap").token(&token_for("bob")).outcome().await, REVOKED);
    }
    authority.wait_for_outcome(&token_for("bob"), DENIED).await;
    assert_eq!(authority.outcome(&session(&authority, "bob").await.access).await, OK);
}

#[tokio::test]
async fn a_rule_at_its_limit_says_so_and_ends_the_subjects_sessions_instead() {
    let keys = "automation: [{on: refresh_reuse, for: 1h, max_warrants: 1}]";
    let mut authority = Authority::start(keys).await;
    let bobs = session(&authority, "bob").await;
    let namesake = authority.log_in(json!({"sub": "bob", "tenant": "acme"})).await;
    reuse(&authority, "alice").await;
    reuse(&authority, "bob").await;
    assert_ended(&authority, &bobs).await;
    assert_eq!(authority.outcome(&namesake.access).await, OK);
    let [warrant] = api_warrants(&authority).await.try_into().unwrap();
    assert_eq!(warrant["match"]["subject"], "alice");
    let [event] =
        authority.events(json!({"event": "automation_incomplete"})).await.try_into().unwrap();
    assert_eq!((&event["rule"], &event["match"]["subject"]), (&json!(1), &json!("bob")));

    authority
        .gate
        .reconfigure(&Authority::section(&keys.replace("warrants: 1", "warrants: 2")))
        .await;
    let other = session(&authority, "bob").await;
    reuse(&authority, "bob").await;
    assert_eq!(authority.outcome(&other.access).await, DENIED);
}
