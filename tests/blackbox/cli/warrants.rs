//! Tests `bailiff warrant`, and how `--wait` and `bailiff gates` report on the gates.

use crate::support::*;

#[tokio::test]
async fn a_warrant_is_enforced_when_the_command_returns_and_can_be_lifted() {
    let authority = Authority::start("").await;
    wait_until("the gate's report", async || {
        authority.cli_stdout("gates").await.contains("connected")
    })
    .await;
    let add = "warrant add laptop --subject alice --issued-before now --reason stolen --wait";
    assert_contains(&authority.cli_stdout(add).await, "Confirmed by every connected gate (1)");
    let caught = token(json!({"sub": "alice", "iat": now() - 5}));
    assert_eq!(authority.outcome(&caught).await, REVOKED);
    assert_eq!(authority.outcome(&token(json!({"sub": "alice", "iat": now() + 5}))).await, OK);
    assert_eq!(authority.outcome(&token_for("bob")).await, OK);

    let listed = authority.cli_stdout("warrant list").await;
    assert_eq!(row(&listed, "laptop")[..3], ["laptop", "-", "revoke"]);
    assert_eq!(row(&listed, "laptop")[4..], ["subject=alice", "never", "root", "stolen"]);
    assert_eq!(authority.cli_json("warrant lift laptop --wait").await["gates"]["confirmed"], 1);
    assert_eq!(authority.outcome(&token(json!({"sub": "alice", "iat": now() - 5}))).await, OK);
    assert_eq!(authority.outcome(&caught).await, REVOKED);
    authority.assert_cli_fails("warrant lift laptop", "there is no warrant `laptop`").await;
}

#[tokio::test]
async fn wait_names_the_gate_that_does_not_confirm() {
    let authority = Authority::start("").await;
    let token = authority.create_token(json!({"policies": ["gate"]})).await;
    let follow =
        format!("follow: {{urls: ['{}'], token_file: gate.token, name: far}}", authority.url());
    let mut far = Fixture::new().await.file("gate.token", token).with(&follow).start().await;
    far.wait_until_ready().await;
    let both = async || authority.cli_stdout("gates").await.matches("connected").count() == 2;
    wait_until("both gates", both).await;
    assert_contains(
        &authority.cli_stdout("warrant add a --subject alice --wait").await,
        "gate (2)",
    );
    assert_eq!(far.outcome(&token_for("alice")).await, REVOKED);

    far.process.signal("STOP");
    let output = authority.cli_with_input("warrant add b --subject bob --wait=1s --json", "").await;
    output.assert_failed("of 2 gates did not confirm it");
    output.assert_failed("far");
    let issued: Value = serde_json::from_str(&output.stdout).unwrap();
    assert!(issued["gates"]["missing"].as_array().unwrap().contains(&json!("far")));
    // The gate lacks the new warrant. It may also lack the record of its own interception.
    let behind: u64 = row(&authority.cli_stdout("gates").await, "far")[2].parse().unwrap();
    assert!((1..=2).contains(&behind), "{behind}");
    far.process.signal("CONT");
    assert_contains(&authority.cli_stdout("warrant add b --subject bob --wait").await, "gate (2)");
}

#[tokio::test]
async fn flags_become_conditions() {
    let authority = Authority::start("").await;
    let line = "warrant add 'w #1?' --subject 007 --subject no --email-domain corp.example --issuer i \
        --token-id t --session s --scope read --claim role=a --claim role=b=c --ip 10.0.0.0/8 \
        --method PUT --path /orders/** --issued-after '2020-01-01 01:00+01:00' --action deny --expires 2h";
    let before = now();
    let issued = authority.cli_json(line).await;
    let wanted = json!({
        "subject": ["007", "no"], "email_domain": "corp.example", "issuer": "i", "token_id": "t",
        "session": "s", "scope": "read", "claims": {"role": ["a", "b=c"]}, "ip": "10.0.0.0/8",
        "method": "PUT", "path": "/orders/**", "issued_after": "2020-01-01T00:00:00Z",
    });
    assert_eq!(
        [&issued["id"], &issued["action"], &issued["match"]],
        [&json!("w #1?"), &json!("deny"), &wanted]
    );
    let expires: jiff::Timestamp = text(&issued["expires"]).parse().unwrap();
    assert!((before..=now()).contains(&(expires.as_second() as u64 - 7200)));
    let dated =
        authority.cli_json("warrant add d --subject a --expires 2099-01-01T00:00:00Z").await;
    assert_eq!(dated["expires"], "2099-01-01T00:00:00Z");
}

#[tokio::test]
async fn a_mistaken_command_issues_no_warrant() {
    let authority = Authority::start("").await;
    authority.cli_stdout("warrant add taken --subject alice").await;
    for (arguments, complaint) in [
        ("w", "there is no condition"),
        ("w --tenant acme", "there is no condition"),
        ("w --everything", "broad warrant"),
        ("w --issued-before now", "add --yes"),
        ("w --subject alice,bob", "may match nothing"),
        ("w --subject ''", "`subject`: the value is empty"),
        ("w --subject a --ip 10.0.0", "write an address"),
        ("w --subject a --expires 2020-01-01T00:00:00Z", "already expired"),
        ("taken --subject alice --action log", "would weaken"),
        ("taken --subject alice --expires 1m", "would weaken"),
        ("taken --subject bob", "in force already, for subject=alice"),
    ] {
        authority.assert_cli_fails(&format!("warrant add {arguments}"), complaint).await;
    }
    for (arguments, complaint) in [
        ("w --subject a --expires 2027-01-01", "time zone is missing"),
        ("w --subject a --issued-before 09:00", "not a time"),
        ("w --subject a --wait=5m", "at most 60s"),
        ("w --subject a --file -", "cannot be used with"),
        ("a/b --subject a", "hold a `/`"),
    ] {
        let output = authority.cli_with_input(&format!("warrant add {arguments}"), "").await;
        output.assert_usage_error(complaint);
    }
    assert_eq!(authority.events(json!({"event": "warrant_issued"})).await.len(), 1);
    for arguments in ["taken --subject bob --replace", "trial --everything --action log"] {
        authority.cli_stdout(&format!("warrant add {arguments}")).await;
    }
    authority.cli_stdout("warrant add all --everything --action deny --yes").await;
    authority.wait_for_outcome(&token_for("carol"), DENIED).await;
}

#[tokio::test]
async fn a_subject_with_characters_that_yaml_forbids_can_be_named() {
    let authority = Authority::start("").await;
    let subject = "a\u{7f}\u{85}\u{9b}\u{2028}\u{feff}\u{ffff}b";
    authority.cli_stdout(&format!("warrant add w --subject '{subject}' --yes")).await;
    authority.wait_for_outcome(&token_for(subject), REVOKED).await;
}

#[tokio::test]
async fn a_tenants_admin_reaches_that_tenant_only() {
    let authority = Authority::start("").await;
    let rules =
        r#"path "tenants/acme/warrants/*" { capabilities = ["read", "update", "delete", "list"] }"#;
    let admin = authority.token_with_policy("acme", rules).await;
    let add = "warrant add all --everything --action deny --yes";
    authority.cli_as(&admin, add).await.assert_failed("permission denied");
    authority.cli_as(&admin, &format!("{add} --tenant acme")).await.success();
    let inside = token(json!({"tenant": "acme"}));
    authority.wait_for_outcome(&inside, DENIED).await;
    assert_eq!(authority.outcome(&token(json!({"tenant": "other"}))).await, OK);
    let listed = authority.cli_as(&admin, "warrant list --tenant acme").await.success();
    assert_eq!(row(&listed, "all")[1..4], ["acme", "deny", "everything"]);
    authority.assert_cli_fails("warrant lift all", "needs --tenant").await;
    authority.cli_as(&admin, "warrant lift all --tenant acme").await.success();
    authority.wait_for_outcome(&inside, OK).await;
}

#[tokio::test]
async fn values_in_a_file_keep_their_spelling() {
    let authority = Authority::start("").await;
    let yaml = "match:\r\n  subject: [007, 1.10, no, 12345678901234567890123]\r\n";
    let issued = authority.cli_with_input("warrant add y --file - --json", yaml).await.json();
    assert_eq!(issued["match"]["subject"], json!(["007", "1.10", "no", "12345678901234567890123"]));
    authority.wait_for_outcome(&token_for("007"), REVOKED).await;
    assert_eq!(authority.outcome(&token_for("7")).await, OK);

    authority.save("one.json", r#"{"id": "j", "reason": null, "match": {"subject": 1e3}}"#);
    let issued = authority.cli_json("warrant add --file one.json --action log").await;
    assert_eq!([&issued["match"]["subject"], &issued["action"]], ["1e3", "log"]);
    authority.assert_cli_fails("warrant add other --file one.json", "the file names `j`").await;
}

#[tokio::test]
async fn a_warrant_file_is_checked_whole_before_any_of_it_is_issued() {
    let authority = Authority::start("").await;
    let first = "{id: a, match: {subject: alice}}";
    authority.save("new.yaml", warrants(&[first, "{id: b, match: {subjct: bob}}"]));
    authority
        .assert_cli_fails("warrant add --file new.yaml", "new.yaml:3: unknown key `subjct`")
        .await;
    let probing = "{id: b, match: {status: 4xx, threshold: {count: 5, within: 1m}}}";
    authority.save("new.yaml", warrants(&[first, probing]));
    authority.assert_cli_fails("warrant add --file new.yaml", "broad warrant").await;
    assert_eq!(authority.cli_stdout("warrant list").await, "No warrant is in force.\n");
    assert_eq!(authority.cli_stdout("warrant add --file new.yaml --yes").await.lines().count(), 2);

    authority.set_warrants(&["{id: filed, match: {subject: carol}}"]).await;
    assert_contains(&authority.cli_stdout("warrant list").await, "warrants.yaml:2");
    authority.assert_cli_fails("warrant lift filed", "is in a file").await;
}
