//! Tests that interceptions are durable, and what a gate does with a store that it cannot use.

use crate::support::*;

const ALICE: &str = "{id: w, match: {subject: alice}}";

#[tokio::test]
async fn interceptions_in_a_burst_all_survive_kill_9() {
    let gate = Fixture::new().await.warrants(&[ALICE]).start().await;
    let tokens: Vec<_> = (0..100).map(|_| token_for("alice")).collect();
    let outcomes = futures_util::future::join_all(tokens.iter().map(|token| gate.outcome(token)));
    assert_eq!(outcomes.await, [REVOKED; 100]);
    let gate = gate.kill().warrants(&[]).start().await;
    for token in &tokens {
        assert_eq!(gate.outcome(token).await, REVOKED);
    }
    assert_eq!(gate.outcome(&token_for("alice")).await, OK);
}

#[tokio::test]
async fn an_interception_by_a_response_survives_kill_9() {
    let gate = Fixture::new().await.warrants(&["{id: w, match: {status: 404}}"]).start().await;
    let token = token_for("alice");
    assert_eq!(gate.get("/404").token(&token).outcome().await, "404");
    assert_eq!(gate.kill().warrants(&[]).start().await.outcome(&token).await, REVOKED);
}

// Only Linux can change the limits of a running process.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn on_a_full_disk_interceptions_hold_in_memory_and_are_saved_later() {
    let gate = Fixture::new().await.warrants(&[ALICE]).start().await;
    let allow_files_of = |bytes| {
        let id = gate.process.id() as i32;
        let limits = Some((bytes, rlimit::INFINITY));
        rlimit::prlimit(id, rlimit::Resource::FSIZE, limits, None).unwrap();
    };
    allow_files_of(0);
    let token = token_for("alice");
    assert_eq!(gate.outcome(&token).await, REVOKED);
    gate.wait_for_metric("store_unsaved", 1.0).await;
    assert!(gate.metric("store_write_failures_total").await >= 1.0);
    gate.wait_for_log("the store cannot be written").await;
    gate.set_warrants(&[]).await;
    assert_eq!(gate.outcome(&token).await, REVOKED);
    assert_eq!(gate.outcome(&token_for("bob")).await, OK);

    allow_files_of(rlimit::INFINITY);
    gate.wait_for_metric("store_unsaved", 0.0).await;
    assert_eq!(gate.kill().start().await.outcome(&token).await, REVOKED);
}

#[tokio::test]
async fn a_store_from_a_newer_release_is_left_alone() {
    let fixture = Fixture::new().await.start().await.kill();
    let store = fixture.open_store();
    store.execute("INSERT INTO migrations (version) VALUES (999)", []).unwrap();
    store.close().unwrap();
    let before = std::fs::read(fixture.path("state/bailiff.db")).unwrap();
    for command in ["validate", "serve"] {
        let output = fixture.run(&[command]).await;
        assert_eq!(output.code, Some(1));
        assert_contains(&output.stderr, "format version 999");
    }
    assert!(std::fs::read(fixture.path("state/bailiff.db")).unwrap() == before);
}

#[tokio::test]
async fn a_damaged_or_unwritable_store_stops_the_start() {
    let damaged = Fixture::new().await.file("state/bailiff.db", "not a database ".repeat(100));
    let blocked = Fixture::new().await.file("state", "a file in the way");
    for (fixture, cause) in [(damaged, "bailiff.db"), (blocked, "state_dir")] {
        let output = fixture.run(&["serve"]).await;
        assert_eq!(output.code, Some(1));
        assert_contains(&output.stderr, cause);
    }
}
