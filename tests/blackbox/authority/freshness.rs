//! Tests that a gate is called fresh, connected or confirmed only when that is true.

use std::time::Duration;

use crate::support::*;

#[tokio::test]
async fn a_gate_on_a_link_that_is_too_slow_goes_stale() {
    let authority = Authority::start("").await;
    let (gate, relay) = authority.start_relayed_follower("max_stale: 3s").await;
    // A heartbeat takes longer to pass than the authority takes to send the next. One arrives every
    // second or two, and each is older than the one before it.
    relay.set_pause(Duration::from_millis(700));
    gate.wait_for_outcome(&token_for("alice"), UNAVAILABLE).await;
    gate.wait_for_log("the heartbeats arrive too late").await;
    relay.set_pause(Duration::ZERO);
    gate.wait_for_outcome(&token_for("alice"), OK).await;
}

#[tokio::test]
async fn only_a_gate_that_asks_gets_clock_lines() {
    let authority = Authority::start("").await;
    for (query, start) in [("", "{\"snapshot\":"), ("?clock=true", "{\"clock\":")] {
        let mut feed =
            authority.as_root("GET", &format!("/v1/feed{query}")).open().await.into_body();
        let lines = next_frame(&mut feed).await.unwrap().unwrap().into_data().unwrap();
        assert!(lines.starts_with(start.as_bytes()), "{lines:?}");
    }
}

#[tokio::test]
async fn a_silent_gate_is_named_although_a_connected_gate_has_its_name() {
    let authority = Authority::start("").await;
    let (first, _) = authority.start_relayed_follower("").await;
    let (_second, _relay) = authority.start_relayed_follower("").await;
    wait_until("three gates", async || gates(&authority).await.len() == 3).await;
    first.kill();
    let age = "UPDATE gates SET seen_at = seen_at - 60e6 WHERE name = 'far'";
    authority.open_store().execute(age, []).unwrap();
    // This makes the second gate report again.
    put_warrant(&authority, "a", json!({"match": {"subject": "eve"}})).await;
    let connected =
        async || gates(&authority).await.iter().filter(|gate| gate["connected"] == true).count();
    wait_until("the second gate's report", async || connected().await == 2).await;
    let lifted = authority.as_root("DELETE", "/v1/warrants/a?wait=15s").await.success();
    assert_eq!(lifted["gates"], json!({"confirmed": 2, "missing": [], "silent": ["far"]}));
}

#[tokio::test]
async fn gates_do_not_confirm_a_change_that_the_store_has_lost() {
    let authority = Authority::start("").await;
    let (_gate, relay) = authority.start_relayed_follower("").await;
    wait_until("both gates", async || gates(&authority).await.len() == 2).await;
    relay.set_open(false);
    let warrant = json!({"match": {"subject": "eve"}, "action": "deny"});
    let issue = authority.as_root("PUT", "/v1/warrants/lost?wait=15s").json(warrant);
    // After a failover to a standby that lagged, another change has the warrant's position.
    let fail_over = async {
        authority.wait_for_outcome(&token_for("eve"), DENIED).await;
        let rewrite = r#"BEGIN IMMEDIATE; DELETE FROM entries WHERE name = 'lost';
            UPDATE changes SET tag = tag + 1, body = '{"lifted":"other"}' WHERE body LIKE '%lost%';
            COMMIT"#;
        authority.open_store().execute_batch(rewrite).unwrap();
        relay.set_open(true);
    };
    let (reply, ()) = tokio::join!(issue.into_future(), fail_over);
    assert_eq!(reply.status, 503);
    assert_contains(&reply.text(), "the store has lost this change");
}

#[tokio::test]
async fn a_silent_gate_stays_listed_while_it_may_be_serving() {
    let authority = Authority::start("").await;
    let mut followers = Vec::new();
    for max_stale in ["5m", "2h", "never"] {
        followers.push(authority.start_relayed_follower(&format!("max_stale: {max_stale}")).await);
    }
    wait_until("four gates", async || gates(&authority).await.len() == 4).await;
    drop(followers);
    let an_hour_later =
        "UPDATE gates SET seen_at = seen_at - 3600e6, serves_until = serves_until - 3600e6
        WHERE name = 'far'";
    authority.open_store().execute(an_hour_later, []).unwrap();
    let far = async || gates(&authority).await.iter().filter(|gate| gate["name"] == "far").count();
    wait_until("the stale gate to leave the list", async || far().await < 3).await;
    assert_eq!(far().await, 2);
}
