//! Tests the quorums and backups of `bailiff operator`.

use std::os::unix::fs::{MetadataExt, symlink};

use crate::support::*;

const COMMAND: &str = "operator generate-root";

/// Starts an authority whose quorum is two of three key shares. The commands get no token.
async fn start() -> (Authority, Vec<String>) {
    let fixture = Fixture::new().await.authority("generate_root: true");
    let init =
        fixture.run(&["operator", "init", "--shares", "3", "--threshold", "2", "--json"]).await;
    let shares = init.json()["key_shares"].as_array().unwrap().iter().map(text).collect();
    (Authority::serve(fixture, String::new()).await, shares)
}

#[tokio::test]
async fn a_quorum_makes_a_root_token() {
    let (authority, shares) = start().await;
    let begun = authority.cli_stdout(&format!("{COMMAND} begin")).await;
    let nonce = row(&begun, "Nonce:")[1];
    let otp = row(&begun, "One-time")[2];
    let give = format!("{COMMAND} share --nonce {nonce}");
    authority.cli_with_input(&give, "abcd").await.assert_failed("not one of the key shares");
    authority.cli_with_input(&give, &format!("Key share 1: {}\n", shares[0])).await.success();
    authority.cli_with_input(&give, &shares[0]).await.assert_failed("already been given");
    let status = authority.cli_stdout(&format!("{COMMAND} status")).await;
    assert_contains(&status, "1 of 2");
    assert_not_contains(&status, otp);

    let finished = authority.cli_with_input(&give, &shares[2]).await.success();
    let decode = row(&finished, "bailiff")[1..].join(" ");
    authority.cli_with_input(&decode, &otp[1..]).await.assert_failed("does not fit");
    let root = authority.cli_with_input(&decode, otp).await.success();
    assert_eq!(
        authority.cli_as(&root, "token lookup --json").await.json()["policies"],
        json!(["root"])
    );
}

#[tokio::test]
async fn a_cancelled_attempt_is_gone_and_a_recovery_token_only_recovers() {
    let (authority, shares) = start().await;
    let step = |name: &str| format!("{COMMAND} {name} --recovery");
    let give = async |attempt: &Value| {
        let line = step(&format!("share --json --nonce {}", text(&attempt["nonce"])));
        authority.cli_with_input(&line, &shares.join("\n")).await
    };
    let cancelled = authority.cli_json(&step("begin")).await;
    assert_eq!(
        authority.cli_stdout(&format!("{COMMAND} status")).await,
        "No attempt is in progress.\n"
    );
    authority.cli_stdout(&step("cancel")).await;
    let attempt = authority.cli_json(&step("begin")).await;
    give(&cancelled).await.assert_failed("not this attempt's");

    let decode = step(&format!("decode {}", text(&give(&attempt).await.json()["encoded_token"])));
    let token = authority.cli_with_input(&decode, &text(&attempt["otp"])).await.success();
    assert!(token.starts_with("r."));
    authority.cli_as(&token, "warrant list").await.success();
    authority
        .cli_as(&token, "token create")
        .await
        .assert_failed("permission denied (403 Forbidden)");

    // A recovery token may revoke, although it may not look up or list.
    authority.cli_as(&token, "lease revoke --prefix auth/token/root").await.success();
    authority.cli_as(&token, "token revoke --self").await.success();
}

#[tokio::test]
async fn a_store_is_private_and_is_backed_up_whole_through_a_link() {
    let authority = Authority::start("").await;
    authority.write("/v1/revocations", json!({"token": token_for("alice")})).await;
    for file in ["state/bailiff.db", "state/bailiff.db-wal"] {
        assert_eq!(authority.path(file).metadata().unwrap().mode() & 0o777, 0o600, "{file}");
    }
    let elsewhere = Fixture::new().await.authority("");
    std::fs::create_dir(elsewhere.path("state")).unwrap();
    symlink(authority.path("state/bailiff.db"), elsewhere.path("state/bailiff.db")).unwrap();
    elsewhere.run(&["operator", "backup", "copy.db"]).await.success();
    let copy = rusqlite::Connection::open(elsewhere.path("copy.db")).unwrap();
    assert_eq!(copy.query_row("SELECT COUNT(*) FROM revocations", [], |row| row.get(0)), Ok(1));
}
