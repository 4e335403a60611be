//! Tests revocation files, and how the gate prunes expired revocations.

use std::io::Write;

use crate::support::*;

const ALICE: &str = "{id: w, match: {subject: alice}}";
const INTERCEPTED: &str = r#"revocations{source="intercepted"}"#;
const LISTED: &str = r#"revocations{source="file"}"#;

#[tokio::test]
async fn a_file_revokes_by_jti_or_revocation_id_while_it_lists_them() {
    let gate = Fixture::new().await.start().await;
    let named = token(json!({"jti": "t1"}));
    let nameless = token(json!({"jti": null}));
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
        // A longer leeway makes the gate parse the file again.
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
    let assert_revoked_until_expired = async |token: &str| {
        let end_of_leeway = expires + 60;
        let asked_at = now();
        let outcome = gate.outcome(token).await;
        match outcome.as_str() {
            REVOKED => assert!(asked_at < end_of_leeway),
            EXPIRED => assert!(now() >= end_of_leeway),
            other => panic!("the token is neither revoked nor expired: {other}"),
        }
    };
    assert_revoked_until_expired(&brief[0]).await;
    gate.set_warrants(&[]).await;
    wait_until("pruning", async || {
        for token in &brief {
            assert_revoked_until_expired(token).await;
        }
        gate.metric(INTERCEPTED).await == 1.0 && gate.metric(LISTED).await == 1.0
    })
    .await;
    assert_eq!(gate.outcome(&brief[0]).await, EXPIRED);
    assert_eq!(gate.outcome(&lasting).await, REVOKED);
    let store = gate.open_store();
    wait_until("the row to go", async || {
        store.query_row("SELECT COUNT(*) FROM interceptions", [], |row| row.get(0)) == Ok(1)
    })
    .await;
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
    gate.wait_until_reload_fails("revocations").await;
    assert_eq!(gate.outcome(&token(json!({"jti": "old"}))).await, REVOKED);
    gate.process.signal("HUP");
    gate.wait_for_outcome(&token(json!({"jti": "new"})), REVOKED).await;
}

#[tokio::test]
async fn a_file_that_lists_an_outside_token_refuses_the_session_made_from_it() {
    let authority = Authority::start("").await;
    let follower = authority.start_follower(Fixture::new().await).await;
    let named = token(json!({"jti": "t1"}));
    let nameless = token(json!({"jti": null}));
    let from_named = exchanged(&authority, &named, &[]).await;
    let from_nameless = exchanged(&authority, &nameless, &[]).await;
    let spared = exchanged(&authority, &token(json!({"jti": "t2"})), &[]).await;
    let id = follower.revocation_id(&nameless).await;
    follower.reload("revocations", "revoked.txt", format!("t1\n{id}\n")).await;
    assert_eq!(follower.outcome(&from_named).await, REVOKED);
    assert_eq!(follower.outcome(&from_nameless).await, REVOKED);
    assert_eq!(follower.outcome(&spared).await, OK);

    let report = follower.explain(&from_named, &[]).await;
    assert_contains(&report, &format!("derived from   issuer {ISSUER}\n"));
    assert_contains(&report, "derived from   token_id t1\n");
    let report = follower.explain(&from_nameless, &[]).await;
    assert_contains(&report, &format!("derived from   revocation id {id}\n"));
}
