//! The revocation list: files, interceptions, pruning and the store.

use std::io::Write;

use rusqlite::Connection;

use crate::support::*;

const ALICE: &str = "{id: w, match: {subject: alice}}";
const INTERCEPTED: &str = r#"revocations{source="intercepted"}"#;
const LISTED: &str = r#"revocations{source="file"}"#;

pub fn store(fixture: &Fixture) -> Connection {
    Connection::open(fixture.path("state/bailiff.db")).unwrap()
}

#[tokio::test]
async fn a_file_revokes_by_jti_or_revocation_id_while_it_lists_them() {
    let gate = Fixture::new().await.start().await;
    let (named, nameless) = (token(json!({"jti": "t1"})), token(json!({"jti": null})));
    let list =
        format!("t1 # stolen\n{}\nt3 2001-01-01T00:00:00Z\n", gate.revocation_id(&nameless).await);
    gate.reload("revocations", "revoked.txt", list).await;
    assert_eq!(gate.outcome(&named).await, REVOKED);
    assert_eq!(gate.outcome(&nameless).await, REVOKED);
    for spared in [json!({"jti": "t"}), json!({"jti": "t3"}), json!({"jti": null, "sub": "bob"})] {
        assert_eq!(gate.outcome(&token(spared)).await, OK);
    }
    gate.reload("revocations", "revoked.txt", "# none\n").await;
    assert_eq!(gate.outcome(&named).await, OK);
}

#[tokio::test]
async fn lines_count_while_their_writer_keeps_the_file_open() {
    let mut gate = Fixture::new().await.start().await;
    let mut file = std::fs::File::options().append(true).open(gate.path("revoked.txt")).unwrap();
    for (id, leeway) in [("t1", "1m"), ("t2", "2m")] {
        writeln!(file, "{id}").unwrap();
        gate.wait_for_outcome(&token(json!({"jti": id})), REVOKED).await;
        // A longer leeway has the file parsed again.
        let issuer = format!("issuer: '{ISSUER}', audiences: orders, leeway: {leeway}");
        let keys = "keys: {primary: {file: secret.key, alg: HS256}}";
        gate.reconfigure(&format!("issuers: [{{{issuer}, {keys}}}]")).await;
    }
}

#[tokio::test]
async fn a_long_list_is_exact() {
    let list: String = (0..100_000).map(|number| format!("id-{}\n", 2 * number)).collect();
    let gate = Fixture::new().await.file("revoked.txt", list).start().await;
    assert_eq!(gate.metric(LISTED).await, 100_000.0);
    for number in (0..200_000).step_by(1999) {
        let outcome = gate.outcome(&token(json!({"jti": format!("id-{number}")}))).await;
        assert_eq!(outcome, if number % 2 == 0 { REVOKED } else { OK }, "{number}");
    }
}

#[tokio::test]
async fn entries_outlive_their_tokens_by_the_leeway_and_are_then_pruned() {
    let expires = now() - 56;
    let fixture = Fixture::new().await.secret_issuer("leeway: 60s").warrants(&[ALICE]);
    let gate = fixture.file("revoked.txt", format!("t1 {expires}\nt2\n")).start().await;
    let lasting = token_for("alice");
    let brief =
        [json!({"exp": expires}), json!({"exp": expires, "sub": "bob", "jti": "t1"})].map(token);
    assert_eq!(gate.outcome(&lasting).await, REVOKED);
    assert_ne!(gate.outcome(&brief[0]).await, OK);
    gate.set_warrants(&[]).await;
    wait_until("pruning", async || {
        for token in &brief {
            assert_ne!(gate.outcome(token).await, OK);
        }
        gate.metric(INTERCEPTED).await == 1.0 && gate.metric(LISTED).await == 1.0
    })
    .await;
    assert_eq!(gate.outcome(&brief[0]).await, EXPIRED);
    assert_eq!(gate.outcome(&lasting).await, REVOKED);
    let store = store(&gate);
    wait_until("the row to go", async || {
        store.query_row("SELECT COUNT(*) FROM interceptions", [], |row| row.get(0)) == Ok(1)
    })
    .await;
}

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
        let (id, limits) = (gate.process.id() as i32, Some((bytes, rlimit::INFINITY)));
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
    let store = store(&fixture);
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

#[tokio::test]
async fn lines_count_in_a_file_that_never_stops_growing() {
    let fixture = Fixture::new().await.with("revocations: [r.d]").file("r.d/old", "# none\n");
    let gate = fixture.start().await;
    for name in ["old", "new"] {
        let path = gate.path("r.d").join(name);
        let mut file = std::fs::File::options().create(true).append(true).open(path).unwrap();
        let (_running, stopped) = std::sync::mpsc::channel::<()>();
        std::thread::spawn(move || {
            let pause = std::time::Duration::from_millis(1);
            while stopped.recv_timeout(pause) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
                file.write_all(format!("{name}\n").as_bytes()).unwrap();
            }
        });
        gate.wait_for_outcome(&token(json!({"jti": name})), REVOKED).await;
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_rewritten_file_that_never_stops_growing_is_reported_and_read_on_sighup() {
    let mut gate = Fixture::new().await.file("revoked.txt", "old\n").start().await;
    let mut file = std::fs::File::create(gate.path("revoked.txt")).unwrap();
    let (_running, stopped) = std::sync::mpsc::channel::<()>();
    std::thread::spawn(move || {
        let pause = std::time::Duration::from_millis(1);
        while stopped.recv_timeout(pause) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
            file.write_all(b"new\n").unwrap();
        }
    });
    gate.wait_until_failing("revocations", true).await;
    assert_eq!(gate.outcome(&token(json!({"jti": "old"}))).await, REVOKED);
    gate.process.signal("HUP");
    gate.wait_for_outcome(&token(json!({"jti": "new"})), REVOKED).await;
}
