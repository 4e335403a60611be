//! Tests `bailiff token`.

use crate::support::*;

#[tokio::test]
async fn a_token_is_created_looked_up_renewed_and_revoked() {
    let authority = Authority::start("").await;
    let create =
        "token create --policy ops --ttl 90m --explicit-max-ttl 3h --meta team=a=b --orphan";
    let made = authority.cli_stdout(create).await;
    assert_eq!(row(&made, "lease_duration")[1], "1h30m");
    let token = row(&made, "client_token")[1];
    let accessor = row(&made, "accessor")[1];
    let found = authority.cli_with_input("token lookup - --json", token).await.json();
    assert_eq!(
        ["policies", "meta", "orphan", "explicit_max_ttl", "id"].map(|key| found[key].clone()),
        [
            json!(["default", "ops"]),
            json!({"team": "a=b"}),
            json!(true),
            json!(10_800),
            Value::Null
        ]
    );
    assert_not_contains(&authority.cli_as(token, "token lookup").await.success(), token);
    assert_contains(&authority.cli_stdout("token accessors").await, &format!("{accessor}\n"));

    let renewed = authority.cli_as(token, "token renew --increment 2h --json").await.json();
    assert_eq!(
        [&renewed["lease_duration"], &renewed["client_token"]],
        [&json!(7200), &Value::Null]
    );
    let capped = format!("token renew --accessor {accessor} --increment 9h");
    let output = authority.cli_with_input(&capped, "").await;
    assert_eq!(output.code, Some(0));
    assert_contains(&output.stderr, "warning: ");

    authority.cli_with_input("token revoke", "").await.assert_usage_error("--self");
    assert_eq!(authority.outcome(token).await, OK);
    authority.cli_stdout(&format!("token revoke --accessor {accessor}")).await;
    assert_eq!(authority.outcome(token).await, REVOKED);
    authority
        .assert_cli_fails(&format!("token revoke --accessor {accessor}"), "no such token")
        .await;
    authority.cli_with_input("token revoke -", token).await.assert_failed("no such token");
}

#[tokio::test]
async fn the_flags_of_token_create_and_revoke_reach_the_authority() {
    let authority = Authority::start("").await;
    authority.write("/v1/auth/token/roles/ci", json!({"allowed_policies": ["ci"]})).await;
    for (flags, key, value) in [
        ("--policy a --batch", "type", json!("batch")),
        ("--policy a --period 1h", "period", json!(3600)),
        ("--policy a --use-limit 3", "num_uses", json!(3)),
        ("--policy a --no-renew", "renewable", json!(false)),
        ("--policy a --no-default-policy", "policies", json!(["a"])),
        ("--role ci", "policies", json!(["ci", "default"])),
    ] {
        let printed = authority.cli_stdout(&format!("token create {flags} --out made")).await;
        let token = authority.read_file("made");
        assert_not_contains(&printed, &token);
        assert_eq!(
            authority.cli_json(&format!("token lookup {token}")).await[key],
            value,
            "{flags}"
        );
    }
    assert_eq!(file_mode(authority.path("made")), 0o600);
    authority.assert_cli_fails("token create --out no/such/folder", "cannot write").await;

    let parent = authority.create_token(json!({})).await;
    let child =
        text(&authority.cli_as(&parent, "token create --json").await.json()["client_token"]);
    authority.cli_with_input("token revoke - --orphan", &parent).await.success();
    assert_eq!(authority.cli_as(&child, "token lookup --json").await.json()["orphan"], true);
    authority.cli_as(&child, "token revoke --self").await.success();
    authority
        .cli_as(&child, "token lookup")
        .await
        .assert_failed("permission denied (403 Forbidden)");
}

#[tokio::test]
async fn each_login_method_gives_a_token_and_needs_none() {
    let authority = Authority::start("").await;
    authority.set_up_logins(json!({"token_policies": ["app"]})).await;
    for (method, file, refusal) in [
        ("userpass alice", "password", "invalid username or password"),
        ("approle --role-id app", "secret-id", "invalid role or secret ID"),
        ("jwt --role app", "id.jwt", "the token is not a JWT"),
    ] {
        let log_in = async |secret: &str| {
            let mut command = authority.cli(&format!("token login {method} --out mine"));
            run(command.env_remove("BAILIFF_TOKEN"), secret).await
        };
        log_in("wrong").await.assert_failed(refusal);
        log_in(&authority.read_file(file)).await.success();
        let found = authority.cli_json("token lookup --token-file mine").await;
        assert_eq!(found["policies"], json!(["app", "default"]));
        assert_contains(&text(&found["path"]), method.split(' ').next().unwrap());
    }
}

#[tokio::test]
async fn long_lived_tokens_are_listed_and_then_cut() {
    let mut authority = Authority::start("").await;
    authority.set_up_logins(json!({})).await;
    authority.cli_stdout("token login userpass alice --password-file password --out mine").await;
    authority.assert_cli_fails("token long-lived --fix", "no policy to apply").await;
    authority.reconfigure(&Authority::section("login: {token_lifetime: 1h}")).await;
    let ttl = async || {
        authority.cli_json("token lookup --token-file mine").await["ttl"].as_u64().unwrap()
    };

    let listed = authority.cli_stdout("token long-lived").await;
    assert_eq!(row(&listed, "root")[2..], ["1", "never", "spared"]);
    assert!(
        listed.lines().any(|line| line.contains("alice") && line.ends_with("--fix cuts to 1h")),
        "{listed}"
    );
    assert!(ttl().await > 3600);
    assert_contains(&authority.cli_stdout("token long-lived --fix").await, "cut to 1h");
    assert!((3500..=3600).contains(&ttl().await));
    assert_not_contains(&authority.cli_stdout("token long-lived").await, "alice");
}

#[tokio::test]
async fn a_flag_that_is_zero_says_what_it_meant() {
    let authority = Authority::start("").await;
    authority.write("/v1/jwt/roles/orders", json!({"ttl": "10m"})).await;
    let lease = text(&authority.read("/v1/jwt/creds/orders").await["lease_id"]);
    let token = authority.create_token(json!({"policies": ["a"], "ttl": "1h"})).await;
    let warnings = async |line: &str| {
        let output = authority.cli_with_input(&format!("{line} --json"), "").await;
        let warnings = output.stderr.clone();
        assert!(output.json()["lease_duration"].is_u64());
        warnings
    };
    for (line, part) in [
        ("token create --policy a --ttl 0", "expires in 32d; for a token that lasts as long as"),
        ("token create --policy a --ttl 0s", "use --period"),
        ("token create --policy a --period 0", "does not make the token periodic"),
        ("token create --policy a --explicit-max-ttl 0", "other maximums still apply"),
        ("token create --policy a --use-limit 0", "does not limit"),
        (&format!("token renew {token} --increment 0"), "lasts for another 1h"),
        (&format!("lease renew {lease} --increment 0"), "lasts for another 10m"),
    ] {
        assert_contains(&warnings(line).await, part);
    }
    // The last of these makes a root token, which really never expires.
    for flags in ["--policy gate", "--ttl 1h", "--ttl 0 --period 1h", "--ttl 0"] {
        assert_eq!(warnings(&format!("token create {flags}")).await, "", "{flags}");
    }
}
