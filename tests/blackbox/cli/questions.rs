//! Tests the questions that commands ask at a terminal. `script` from util-linux provides the
//! terminal, because opening one takes unsafe code.

use std::process::Command;

use crate::support::*;

const QUESTION: &str = "Go ahead? [y/N]";

/// Runs a command at a terminal, and types `answer`. All that the terminal shows is in `stdout`.
async fn at_terminal(authority: &Authority, token: &str, line: &str, answer: &str) -> Output {
    let mut command = Command::new("script");
    command.env_clear().env("BAILIFF", env!("CARGO_BIN_EXE_bailiff"));
    command.env("BAILIFF_ADDR", authority.url()).env("BAILIFF_TOKEN", token);
    command.args([
        "--quiet",
        "--return",
        "--command",
        &format!("\"$BAILIFF\" {line}"),
        "/dev/null",
    ]);
    run(&mut command, answer).await
}

/// Answers the question with "no", and returns what the terminal showed.
async fn decline(authority: &Authority, token: &str, line: &str) -> String {
    let output = at_terminal(authority, token, line, "n\n").await;
    assert_eq!(output.code, Some(1), "{output:?}");
    assert_contains(&output.stdout, QUESTION);
    assert_contains(&output.stdout, "nothing was done");
    output.stdout
}

async fn agree(authority: &Authority, line: &str) {
    let shown = at_terminal(authority, &authority.root, line, "y\n").await.success();
    assert_contains(&shown, QUESTION);
}

async fn assert_no_question(authority: &Authority, line: &str) {
    let shown = at_terminal(authority, &authority.root, line, "n\n").await.success();
    assert_not_contains(&shown, QUESTION);
}

#[tokio::test]
async fn a_second_rotation_asks_before_it_drops_the_secondary_key() {
    let authority = Authority::start("").await;
    let access = session(&authority, "alice").await.access;
    assert_no_question(&authority, "key rotate").await;
    assert_contains(&decline(&authority, &authority.root, "key rotate").await, "secondary key");
    decline(&authority, &authority.root, "key rotate --drop-old").await;
    assert_eq!(authority.outcome(&access).await, OK);
    agree(&authority, "key rotate").await;
    authority.wait_for_outcome(&access, INVALID).await;
    assert_no_question(&authority, "key rotate --yes").await;
}

#[tokio::test]
async fn revoking_a_prefix_shows_the_count_and_asks() {
    let authority = Authority::start("").await;
    let mut jwts = Vec::new();
    for role in ["a", "a", "b", "c"] {
        authority.write(&format!("/v1/jwt/roles/{role}"), json!({"ttl": "10m"})).await;
        jwts.push(text(&authority.read(&format!("/v1/jwt/creds/{role}")).await["data"]["token"]));
    }
    let shown = decline(&authority, &authority.root, "lease revoke --prefix jwt/").await;
    assert_contains(&shown, "This revokes 4 leases under `jwt/`");
    let rules = r#"path "sys/leases/revoke-prefix/*" { capabilities = ["update", "sudo"] }"#;
    let cannot_list = authority.token_with_policy("revoker", rules).await;
    let shown = decline(&authority, &cannot_list, "lease revoke --prefix jwt/").await;
    assert_contains(&shown, "an unknown number of leases");
    assert_eq!(authority.outcome(&jwts[0]).await, OK);

    agree(&authority, "lease revoke --prefix jwt/creds/a").await;
    assert_no_question(&authority, "lease revoke --prefix jwt/creds/b --yes").await;
    for (jwt, outcome) in jwts.iter().zip([REVOKED, REVOKED, REVOKED, OK]) {
        assert_eq!(authority.outcome(jwt).await, outcome);
    }
}

#[tokio::test]
async fn the_count_of_very_many_folders_is_a_lower_bound() {
    let authority = Authority::start("").await;
    for number in 0..210 {
        authority.log_in(json!({"sub": "alice", "tenant": format!("t{number}")})).await;
    }
    let line = "lease revoke --prefix auth/tokens/";
    assert_contains(&decline(&authority, &authority.root, line).await, "at least 210 leases");
}

#[tokio::test]
async fn cutting_long_lived_tokens_shows_the_count_and_asks() {
    let mut authority = Authority::start("").await;
    authority.write("/v1/sys/auth/userpass", json!({"type": "userpass"})).await;
    let password = json!({"password": "open sesame"});
    authority.write("/v1/auth/userpass/users/alice", password.clone()).await;
    authority.api("POST", "/v1/auth/userpass/login/alice").json(password).await.success();
    authority.reconfigure(&Authority::section("login: {token_lifetime: 1h}")).await;

    let shown = decline(&authority, &authority.root, "token long-lived --fix").await;
    assert_contains(&shown, "This cuts 1 token to");
    assert_contains(&authority.cli_stdout("token long-lived").await, "alice");
    agree(&authority, "token long-lived --fix").await;
    assert_not_contains(&authority.cli_stdout("token long-lived").await, "alice");
    assert_no_question(&authority, "token long-lived --fix").await;
}

#[tokio::test]
async fn a_warrant_on_a_domain_asks_and_a_warrant_on_an_email_does_not() {
    let authority = Authority::start("").await;
    let alice = token(json!({"email": "alice@corp.example"}));
    decline(&authority, &authority.root, "warrant add all --email-domain corp.example").await;
    assert_eq!(authority.outcome(&alice).await, OK);
    assert_no_question(&authority, "warrant add one --email Alice@Corp.Example").await;
    assert_eq!(authority.outcome(&alice).await, REVOKED);
    assert_eq!(authority.outcome(&token(json!({"email": "bob@corp.example"}))).await, OK);
}
