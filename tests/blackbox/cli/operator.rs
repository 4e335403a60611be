//! `operator`: quorums and backups.

use std::os::unix::fs::{MetadataExt, symlink};

use super::row;
use crate::support::*;

const COMMAND: &str = "operator generate-root";

/// With two of three shares for a quorum. The commands get no token.
async fn start() -> (Authority, Vec<String>) {
    let site = Site::new().await.authority("generate_root: true");
    let init = site.run(&["operator", "init", "--shares", "3", "--threshold", "2", "--json"]).await;
    let shares = init.parsed()["key_shares"].as_array().unwrap().iter().map(text).collect();
    (Authority::resume(site, String::new()).await, shares)
}

#[tokio::test]
async fn a_quorum_makes_a_root_token() {
    let (authority, shares) = start().await;
    let begun = authority.prints(&format!("{COMMAND} begin")).await;
    let (nonce, otp) = (row(&begun, "Nonce:")[1], row(&begun, "One-time")[2]);
    let give = format!("{COMMAND} share --nonce {nonce}");
    authority.cli_reading(&give, "abcd").await.complained("not one of the key shares");
    authority.cli_reading(&give, &format!("Key share 1: {}\n", shares[0])).await.printed();
    authority.cli_reading(&give, &shares[0]).await.complained("already been given");
    let status = authority.prints(&format!("{COMMAND} status")).await;
    assert_contains(&status, "1 of 2");
    assert_lacks(&status, otp);

    let finished = authority.cli_reading(&give, &shares[2]).await.printed();
    let decode = row(&finished, "bailiff")[1..].join(" ");
    authority.cli_reading(&decode, &otp[1..]).await.complained("does not fit");
    let root = authority.cli_reading(&decode, otp).await.printed();
    assert_eq!(
        authority.cli_as(&root, "token lookup --json").await.parsed()["policies"],
        json!(["root"])
    );
}

#[tokio::test]
async fn a_cancelled_attempt_is_gone_and_a_recovery_token_only_recovers() {
    let (authority, shares) = start().await;
    let step = |name: &str| format!("{COMMAND} {name} --recovery");
    let give = async |attempt: &Value| {
        let line = step(&format!("share --json --nonce {}", text(&attempt["nonce"])));
        authority.cli_reading(&line, &shares.join("\n")).await
    };
    let cancelled = authority.prints_json(&step("begin")).await;
    assert_eq!(
        authority.prints(&format!("{COMMAND} status")).await,
        "No attempt is in progress.\n"
    );
    authority.prints(&step("cancel")).await;
    let attempt = authority.prints_json(&step("begin")).await;
    give(&cancelled).await.complained("not this attempt's");

    let decode = step(&format!("decode {}", text(&give(&attempt).await.parsed()["encoded_token"])));
    let token = authority.cli_reading(&decode, &text(&attempt["otp"])).await.printed();
    assert!(token.starts_with("r."));
    authority.cli_as(&token, "warrant list").await.printed();
    authority.cli_as(&token, "token create").await.complained("403");

    // It may revoke, though not look up or list.
    authority.cli_as(&token, "lease revoke --prefix auth/token/root").await.printed();
    authority.cli_as(&token, "token revoke --self").await.printed();
}

#[tokio::test]
async fn a_store_is_private_and_is_backed_up_whole_through_a_link() {
    let authority = Authority::start("").await;
    authority.write("/v1/revocations", json!({"token": token_for("alice")})).await;
    for file in ["state/bailiff.db", "state/bailiff.db-wal"] {
        assert_eq!(authority.path(file).metadata().unwrap().mode() & 0o777, 0o600, "{file}");
    }
    let elsewhere = Site::new().await.authority("");
    std::fs::create_dir(elsewhere.path("state")).unwrap();
    symlink(authority.path("state/bailiff.db"), elsewhere.path("state/bailiff.db")).unwrap();
    elsewhere.run(&["operator", "backup", "copy.db"]).await.printed();
    let copy = rusqlite::Connection::open(elsewhere.path("copy.db")).unwrap();
    assert_eq!(copy.query_row("SELECT COUNT(*) FROM revocations", [], |row| row.get(0)), Ok(1));
}
