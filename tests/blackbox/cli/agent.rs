//! Tests `bailiff agent`.

use crate::support::*;

const APPROLE: &str = "approle --role-id app --secret-id-file secret-id";
const SESSION: &str = "agent --out token session --refresh-token-file refresh";

impl Authority {
    /// Waits for the file `token` to hold another token than `old`.
    async fn token_after(&self, old: &str) -> String {
        let changed = async || Some(self.read_file("token")).filter(|token| token != old);
        wait_for("a new token", changed).await
    }

    async fn with_session() -> Self {
        let authority = Self::start("profiles: {web: {access_ttl: 3s}}").await;
        authority.save("refresh", authority.log_in(json!({"sub": "alice"})).await.refresh);
        authority
    }
}

#[tokio::test]
async fn a_token_is_renewed_until_its_maximum_age_and_then_replaced() {
    let authority = Authority::start("").await;
    authority.set_up_logins(json!({"token_ttl": 6, "token_max_ttl": 9})).await;
    let mut agent = spawn(&mut authority.cli(&format!("agent --json --out token {APPROLE}")));
    let first = authority.token_after("").await;
    assert_eq!(file_mode(authority.path("token")), 0o600);
    let second = authority.token_after(&first).await;
    assert_eq!(authority.outcome(&second).await, OK);
    agent.signal("TERM");
    assert_eq!(agent.exit().await.code(), Some(0));
    let log = agent.stdout();
    let events =
        log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()["event"].take());
    let mut events = Vec::from_iter(events);
    events.dedup();
    assert_eq!(events[..3], ["logged_in", "renewed", "logged_in"]);
    let printed = log + &agent.stderr();
    for token in [first, second] {
        assert_not_contains(&printed, &token);
    }
}

#[tokio::test]
async fn the_agent_waits_for_the_authority_and_replaces_a_revoked_token() {
    let authority = Authority::start("").await;
    authority.set_up_logins(json!({})).await;
    let relay = Relay::to(authority.api).await;
    relay.set_open(false);
    let line = "agent --check-every 200ms --out token jwt --role app --jwt-file id.jwt";
    let agent = spawn(authority.cli(line).env("BAILIFF_ADDR", &relay.url));
    wait_until("a second try", async || agent.stderr().matches("trying again").count() >= 2).await;
    assert!(!authority.path("token").exists());
    relay.set_open(true);
    let first = authority.token_after("").await;

    authority.save("id.jwt", authority.log_in(json!({"sub": "successor"})).await.access);
    authority.write("/v1/auth/token/revoke", json!({"token": first})).await;
    let second = authority.token_after(&first).await;
    assert_contains(&authority.cli_as(&second, "token lookup").await.success(), "successor");
}

#[tokio::test]
async fn a_stale_password_is_tried_once_and_then_its_file_is_watched() {
    let authority = Authority::start("").await;
    authority.set_up_logins(json!({})).await;
    let line = "agent --check-every 200ms --out token userpass alice --password-file password";
    let agent = spawn(&mut authority.cli(line));
    let first = authority.token_after("").await;
    authority.write("/v1/auth/userpass/users/alice/password", json!({"password": "new"})).await;
    wait_until("the refusal", async || agent.stderr().contains("another password")).await;
    authority.save("password", "new");
    assert_eq!(authority.outcome(&authority.token_after(&first).await).await, OK);
    assert_eq!(agent.stderr().matches("another password").count(), 1);
}

#[tokio::test]
async fn tokens_that_cannot_be_renewed_are_replaced_and_their_uses_are_left_alone() {
    let authority = Authority::start("").await;
    authority.set_up_logins(json!({"token_ttl": 8, "token_num_uses": 2})).await;
    let _agent =
        spawn(&mut authority.cli(&format!("agent --check-every 50ms --out token {APPROLE}")));
    let first = authority.token_after("").await;
    authority.token_after(&first).await;
    assert_eq!(authority.events(json!({"event": "token_renewed"})).await.len(), 0);
    assert_eq!(authority.cli_json(&format!("token lookup {first}")).await["num_uses"], 2);
}

#[tokio::test]
async fn a_mistake_at_the_start_is_an_error() {
    let authority = Authority::start("").await;
    authority.set_up_logins(json!({})).await;
    authority
        .assert_cli_fails(
            "agent --out token approle --role-id app --secret-id-file password",
            "invalid role or secret ID (400 Bad Request)",
        )
        .await;
    authority
        .assert_cli_fails(
            "agent --out token approle --role-id app --secret-id-file gone",
            "cannot read",
        )
        .await;
    authority.assert_cli_fails(&format!("agent --out no/folder {APPROLE}"), "cannot write").await;
    assert!(!authority.path("token").exists());
    authority.cli_stdout(&format!("agent --once --out token {APPROLE}")).await;
    assert_eq!(authority.outcome(&authority.read_file("token")).await, OK);
}

#[tokio::test]
async fn a_session_outlasts_a_restart_of_its_agent_and_a_lifted_warrant_but_not_a_logout() {
    let authority = Authority::with_session().await;
    let given = authority.read_file("refresh");
    let mut agent = spawn(&mut authority.cli(SESSION));
    let first = authority.token_after("").await;
    let saved = claims_of(&authority.read_file("refresh"));
    let given = claims_of(&given);
    assert_eq!(saved["sid"], given["sid"]);
    assert!(saved["gen"].as_u64().unwrap() > given["gen"].as_u64().unwrap());
    assert_eq!(
        [file_mode(authority.path("token")), file_mode(authority.path("refresh"))],
        [0o600; 2]
    );
    authority.assert_cli_fails(SESSION, "another agent is using").await;
    authority.token_after(&first).await;
    agent.signal("TERM");
    assert_eq!(agent.exit().await.code(), Some(0));

    let last = authority.read_file("token");
    authority.cli_stdout("warrant add w --subject alice --action deny").await;
    let mut agent = spawn(&mut authority.cli(SESSION));
    wait_until("the refusal", async || agent.stderr().contains("trying again")).await;
    authority.cli_stdout("warrant lift w").await;
    let fresh = authority.token_after(&last).await;
    assert_eq!(authority.outcome(&fresh).await, OK);

    authority.api("POST", "/authn/logout").token(&fresh).await.success();
    assert_eq!(agent.exit().await.code(), Some(1));
    assert_contains(&agent.stderr(), "log in again");
    assert_eq!(authority.events(json!({"event": "refresh_reused"})).await.len(), 0);
}

#[tokio::test]
async fn a_refresh_token_is_not_spent_when_there_is_nowhere_to_keep_the_answer() {
    let authority = Authority::with_session().await;
    authority
        .assert_cli_fails("agent --out refresh session --refresh-token-file refresh", "own file")
        .await;
    authority
        .assert_cli_fails(
            "agent --out no/folder session --refresh-token-file refresh",
            "cannot write",
        )
        .await;
    assert_eq!(authority.events(json!({"event": "session_refreshed"})).await.len(), 0);

    std::os::unix::fs::symlink("refresh", authority.path("link")).unwrap();
    authority.cli_stdout("agent --once --out token session --refresh-token-file link").await;
    assert!(authority.path("link").is_symlink());
    authority.refresh(&authority.read_file("refresh")).await.success();
}

#[tokio::test]
async fn the_successor_is_saved_before_the_access_token_is_given_out() {
    let authority = Authority::with_session().await;
    // A connection waits in this listener's queue, which holds the agent in mid-refresh.
    let held = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = format!("http://{}", held.local_addr().unwrap());
    let mut command =
        authority.cli("agent --once --out token session --refresh-token-file refresh");
    let mut agent = spawn(command.env("BAILIFF_ADDR", address));
    let (mut client, _) = with_timeout("the refresh", held.accept()).await.unwrap();
    std::fs::remove_file(authority.path("refresh")).unwrap();
    std::fs::create_dir(authority.path("refresh")).unwrap();
    let mut server = tokio::net::TcpStream::connect(authority.api).await.unwrap();
    tokio::spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut server).await });

    wait_until("the save to fail", async || agent.stderr().contains("cannot write")).await;
    assert!(!authority.path("token").exists());
    std::fs::remove_dir(authority.path("refresh")).unwrap();
    assert_eq!(agent.exit().await.code(), Some(0));
    assert_eq!(claims_of(&authority.read_file("token"))["sub"], "alice");
    authority.refresh(&authority.read_file("refresh")).await.success();
}

#[tokio::test]
async fn the_agent_never_writes_over_its_credential() {
    let authority = Authority::start("").await;
    authority.set_up_logins(json!({})).await;
    let line = format!("agent --once --out ./secret-id {APPROLE}");
    let secret_id = std::fs::read_to_string(authority.path("secret-id")).unwrap();
    authority.assert_cli_fails(&line, "error: --out is a credential's own file").await;
    assert_eq!(authority.read_file("secret-id"), secret_id);
    authority.cli_stdout(&format!("agent --once --out token {APPROLE}")).await;
}
