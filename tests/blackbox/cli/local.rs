//! `serve`, `validate`, `explain`, `init` and `demo`.

use crate::support::*;

#[tokio::test]
async fn validate_counts_what_it_read_and_creates_nothing() {
    let fixture = Fixture::new().await.file("revoked.txt", "t1\nt2\n");
    let fixture = fixture.warrants(&["{id: old, expires: 1700000000, match: {subject: a}}"]);
    let output = fixture.expect_valid().await;
    assert_contains(&output.stdout, "1 issuer, 1 route, 1 warrant, 2 revocations");
    assert_contains(&output.stderr, "has expired");
    assert!(!fixture.path("state").exists());
}

#[tokio::test]
async fn validate_names_every_bad_file() {
    let fixture = Fixture::new().await.file("warrants.yaml", "").file("revoked.txt", "t1 soon\n");
    let errors = fixture.file("secret.key", "").validation_errors().await;
    for place in ["warrants.yaml: ", "revoked.txt:1: ", "secret.key: "] {
        assert_contains(&errors, place);
    }
}

#[tokio::test]
async fn paths_are_relative_to_the_config_and_values_may_come_from_the_environment() {
    let fixture = Fixture::new().await.with("warrants: ['${LIST}']");
    assert_contains(&fixture.validation_errors().await, "`LIST` is not set");
    let (elsewhere, config) = (tempfile::tempdir().unwrap(), fixture.path("bailiff.yaml"));
    let mut command = bailiff(elsewhere.path(), None);
    command.args(["validate", "--config"]).arg(config).env("LIST", "warrants.yaml");
    assert_eq!(run(&mut command, "").await.code, Some(0));
}

#[tokio::test]
async fn serve_says_which_address_is_taken() {
    let fixture = Fixture::new().await;
    let address = fixture.upstream.url.replace("http://", "");
    let output = fixture.with(&format!("ops: {{listen: '{address}'}}")).run(&["serve"]).await;
    assert_eq!(output.code, Some(1));
    assert_contains(&output.stderr, &format!("cannot listen on {address}"));
}

#[tokio::test]
async fn explain_agrees_with_the_gate() {
    let fixture =
        Fixture::new().await.with("trusted_proxies: [127.0.0.1]").file("revoked.txt", "t1\n");
    let fixture = fixture.warrants(&["{id: w, action: deny, match: {method: DELETE}}"]).with(
        "routes:
        - {path: /open, public: true, cidrs: [10.0.0.0/8]}
        - {path: /admin, scopes: [admin]}
        - {path: /orders/**}",
    );
    let gate = fixture.start().await;
    let tokens =
        [json!({}), json!({"jti": "t1"}), json!({"exp": 1}), json!({"bound_cidrs": "10.0.0.1"})];
    for token in tokens.map(token) {
        for (method, path, ip) in [
            ("GET", "/orders/new?x", "10.0.0.1"),
            ("GET", "/open", "192.0.2.1"),
            ("GET", "/open", "10.0.0.2"),
            ("GET", "/admin", "192.0.2.1"),
            ("GET", "/nowhere", "192.0.2.1"),
            ("DELETE", "/nowhere", "10.0.0.1"),
            ("GET", "/orders/../admin", "10.0.0.1"),
        ] {
            let decision = gate
                .explained_outcome(&token, &["--method", method, "--path", path, "--ip", ip])
                .await;
            let request = gate.request(method, path).token(&token).header("x-forwarded-for", ip);
            assert_eq!(decision, request.outcome().await, "{method} {path} from {ip}");
        }
    }
}

#[tokio::test]
async fn explain_names_the_warrant_and_changes_nothing() {
    let fixture = Fixture::new().await.warrants(&["{id: stolen, match: {subject: alice}}"]);
    let (explained, used) = (token_for("alice"), token_for("alice"));
    let report = fixture.explain(&format!("Authorization: Bearer {explained}\r\n"), &[]).await;
    assert_contains(&report, "warrant `stolen` (revoke, warrants.yaml:2)");
    assert!(!fixture.path("state").exists());

    let gate = fixture.start().await;
    assert_eq!(gate.explained_outcome(&explained, &[]).await, REVOKED);
    assert_eq!(gate.outcome(&used).await, REVOKED);
    gate.set_warrants(&[]).await;
    assert_eq!(gate.outcome(&explained).await, OK);
    assert_contains(&gate.explain(&used, &[]).await, "by warrant `stolen`");
    assert_eq!(gate.kill().explained_outcome(&used, &[]).await, REVOKED);
}

#[tokio::test]
async fn init_writes_files_that_validate_and_never_overwrites() {
    let folder = tempfile::tempdir().unwrap();
    let command =
        async |arguments: &[&str]| run(bailiff(folder.path(), None).args(arguments), "").await;
    assert_eq!(command(&["init"]).await.code, Some(0));
    assert_contains(&command(&["validate"]).await.stdout, "is valid");
    let config = std::fs::read_to_string(folder.path().join("bailiff.yaml")).unwrap();
    let again = command(&["init", "--audience", "other"]).await;
    assert_eq!(again.code, Some(1));
    assert_contains(&again.stderr, "exists already");
    assert_eq!(std::fs::read_to_string(folder.path().join("bailiff.yaml")).unwrap(), config);
}

#[tokio::test]
async fn the_demo_tells_its_story_and_its_suggestions_work_until_ctrl_c() {
    let folder = tempfile::tempdir().unwrap();
    let mut demo =
        Process::spawn(bailiff(folder.path(), None).arg("demo").env("TMPDIR", folder.path()));
    demo.read_stdout();
    wait_until("the story to end", async || demo.stdout().contains("Ctrl-C")).await;
    let story = demo.stdout();
    let statuses = story.split("-> ").skip(1).map(|rest| &rest[..3]);
    let (warrant, login) = (["200", "403", "200"], ["201", "200", "403"]);
    let (promotion, reuse) = (["200", "200"], ["200", "401", "403"]);
    assert_eq!(Vec::from_iter(statuses), [&warrant[..], &login, &promotion, &reuse].concat());

    let after = |label| story.lines().find_map(|line| line.strip_prefix(label)).unwrap().trim();
    let console = after("Console: http://").strip_suffix("/ui/").unwrap().parse().unwrap();
    assert_eq!(
        RequestBuilder::new(console, "GET", "/v1/warrants").token(after("Token:")).await.status,
        200
    );

    let suggested = story.lines().skip_while(|line| !line.starts_with("Try it")).skip(1);
    let script = Vec::from_iter(suggested.take_while(|line| !line.is_empty())).join("\n");
    let mut shell = std::process::Command::new("/bin/sh");
    shell.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
    let tried = run(shell.args(["-ec", &script]), "").await;
    assert_eq!(tried.code, Some(0), "{tried:?}");
    for part in [r#"{"hello":"bob"}"#, r#""error":"token_revoked""#, "refresh_reused"] {
        assert_contains(&tried.stdout, part);
    }

    demo.signal("INT");
    assert!(demo.exit().await.success());
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}
