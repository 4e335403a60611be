//! Tests `bailiff events`.

use crate::support::*;

fn values_of(lines: &str, key: &str) -> Vec<Value> {
    lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()[key].take()).collect()
}

#[tokio::test]
async fn filters_search_the_whole_log() {
    let authority = Authority::start("").await;
    authority.log_in(json!({"sub": "alice", "tenant": "acme"})).await;
    authority.cli_stdout("warrant add w --subject nobody --tenant acme").await;
    for number in 0..60 {
        authority.log_in(json!({"sub": format!("user {number}")})).await;
    }
    let found = async |flags: &str, key| {
        values_of(&authority.cli_stdout(&format!("events --json {flags}")).await, key)
    };
    assert_eq!(found("", "id").await.len(), 50);
    assert_eq!(found("--subject alice", "event").await, ["session_issued"]);
    assert_eq!(found("--tenant acme", "event").await, ["session_issued", "warrant_issued"]);
    assert_eq!(found("--subject root --event warrant", "warrant").await, ["tenants/acme/w"]);
    assert_eq!(found("--warrant w", "event").await, ["warrant_issued"]);
    assert_eq!(found("--event session -n 2", "subject").await, ["user 58", "user 59"]);
    assert_eq!(found("--event session --event warrant --since 1h", "id").await.len(), 62);
    assert_eq!(found("--since now", "id").await.len(), 0);
    let ids = found("-n 3", "id").await;
    assert_eq!(found(&format!("--after {}", ids[0]), "id").await, ids[1..]);
    assert_contains(&authority.cli_stdout("events -n 1").await, r#" subject="user 59""#);
}

#[tokio::test]
async fn following_resumes_with_nothing_lost_or_repeated_and_ends_with_its_token() {
    let authority = Authority::start("").await;
    let reader =
        authority.token_with_policy("reader", r#"path "events" { capabilities = ["read"] }"#).await;
    let relay = Relay::to(authority.api).await;
    let log_in = async |subject: &str| authority.log_in(json!({"sub": subject})).await;
    log_in("too early").await;
    log_in("before").await;
    let mut command = authority.cli("events --follow --event session_issued -n 1 --json");
    let mut events = spawn(command.env("BAILIFF_ADDR", &relay.url).env("BAILIFF_TOKEN", &reader));
    let seen =
        async |subject: &str| wait_until(subject, async || events.stdout().contains(subject)).await;
    seen("before").await;
    log_in("live").await;
    seen("live").await;

    relay.set_open(false);
    wait_until("a failed attempt", async || events.stderr().matches("resuming").count() >= 2).await;
    log_in("meanwhile").await;
    relay.set_open(true);
    log_in("afterwards").await;
    seen("afterwards").await;
    assert_eq!(
        values_of(&events.stdout(), "subject"),
        ["before", "live", "meanwhile", "afterwards"]
    );

    authority.write("/v1/auth/token/revoke", json!({"token": reader})).await;
    assert_eq!(events.exit().await.code(), Some(1));
    assert_contains(&events.stderr(), "permission denied (403 Forbidden)");
}
