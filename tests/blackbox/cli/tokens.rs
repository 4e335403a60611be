//! `token`, `lease` and `policy`.

use super::{file_mode, row};
use crate::support::*;

impl Authority {
    /// Mounts each login method, with the user `alice` and a role `app`, all with these settings.
    /// Their credentials go in the files `password`, `secret-id` and `id.jwt`.
    pub(super) async fn set_up_logins(&self, settings: Value) {
        let with = |mut body: Value| {
            body.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
            body
        };
        let mounted = self.read("/v1/sys/auth").await;
        for kind in ["userpass", "approle", "jwt"] {
            if mounted["data"][format!("{kind}/")].is_null() {
                self.write(&format!("/v1/sys/auth/{kind}"), json!({"type": kind})).await;
            }
        }
        self.write("/v1/auth/userpass/users/alice", with(json!({"password": " open sesame"})))
            .await;
        self.save("password", " open sesame\n");
        self.write("/v1/auth/approle/role/app", with(json!({"role_id": "app"}))).await;
        let made = self.write("/v1/auth/approle/role/app/secret-id", json!({})).await;
        self.save("secret-id", text(&made["data"]["secret_id"]));
        let keys = format!("{}/.well-known/jwks.json", self.url());
        self.write("/v1/auth/jwt/config", json!({"jwks_url": keys})).await;
        let role = json!({"role_type": "jwt", "user_claim": "sub", "bound_audiences": ["orders"]});
        self.write("/v1/auth/jwt/role/app", with(role)).await;
        self.save("id.jwt", self.log_in(json!({"sub": "robot"})).await.access);
    }
}

#[tokio::test]
async fn a_token_is_created_looked_up_renewed_and_revoked() {
    let authority = Authority::start("").await;
    let create =
        "token create --policy ops --ttl 90m --explicit-max-ttl 3h --meta team=a=b --orphan";
    let made = authority.cli_stdout(create).await;
    assert_eq!(row(&made, "lease_duration")[1], "1h30m");
    let (token, accessor) = (row(&made, "client_token")[1], row(&made, "accessor")[1]);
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
    assert_contains(&authority.cli_with_input(&capped, "").await.stderr, "warning: ");

    authority.assert_cli_fails("token revoke", "--self").await;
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
    authority.cli_as(&child, "token lookup").await.assert_failed("403");
}

#[tokio::test]
async fn each_login_method_gives_a_token_and_needs_none() {
    let authority = Authority::start("").await;
    authority.set_up_logins(json!({"token_policies": ["app"]})).await;
    for (method, file) in [
        ("userpass alice", "password"),
        ("approle --role-id app", "secret-id"),
        ("jwt --role app", "id.jwt"),
    ] {
        let log_in = async |secret: &str| {
            let mut command = authority.cli(&format!("token login {method} --out mine"));
            run(command.env_remove("BAILIFF_TOKEN"), secret).await
        };
        log_in("wrong").await.assert_failed("error: ");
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
    let ttl = async || authority.cli_json("token lookup --token-file mine").await["ttl"].as_u64();

    let listed = authority.cli_stdout("token long-lived").await;
    assert_eq!(row(&listed, "root")[2..], ["1", "never", "spared"]);
    assert!(
        listed.lines().any(|line| line.contains("alice") && line.ends_with("--fix cuts to 1h")),
        "{listed}"
    );
    assert!(ttl().await > Some(3600));
    assert_contains(&authority.cli_stdout("token long-lived --fix").await, "cut to 1h");
    assert!(ttl().await <= Some(3600));
    assert_not_contains(&authority.cli_stdout("token long-lived").await, "alice");
}

#[tokio::test]
async fn leases_are_listed_renewed_and_revoked_singly_or_by_prefix() {
    let authority = Authority::start("").await;
    authority.write("/v1/jwt/roles/orders", json!({"ttl": "10m", "max_ttl": "2h"})).await;
    let (one, other) = (
        authority.read("/v1/jwt/creds/orders").await,
        authority.read("/v1/jwt/creds/orders").await,
    );
    let id = text(&one["lease_id"]);
    assert_eq!(authority.cli_stdout("lease list").await, "auth/\njwt/\n");
    assert_eq!(authority.cli_json("lease list --prefix jwt/").await, json!(["jwt/creds/"]));
    assert_contains(
        &authority.cli_stdout("lease list --prefix jwt/creds/orders").await,
        &format!("{id}\n"),
    );
    assert_eq!(
        row(&authority.cli_stdout(&format!("lease lookup {id}")).await, "renewable")[1],
        "true"
    );
    let renewed = authority.cli_json(&format!("lease renew {id} --increment 1h")).await;
    assert_eq!(renewed, json!({"lease_id": id, "lease_duration": 3600}));

    authority.cli_stdout(&format!("lease revoke {id}")).await;
    authority.assert_cli_fails(&format!("lease revoke {id}"), "no such lease").await;
    authority.assert_cli_fails("lease revoke --prefix jwt/creds/order", "no lease under").await;
    authority.assert_cli_fails("lease revoke --prefix /", "prefix is missing").await;
    let left = authority.cli_json("lease list --prefix jwt/creds/orders").await;
    assert_eq!(left, json!([other["lease_id"]]));
    authority.cli_stdout("lease revoke --prefix jwt/").await;
    assert_eq!(authority.cli_json("lease list --prefix jwt").await, json!([]));
}

#[tokio::test]
async fn a_policy_is_written_read_applied_and_deleted() {
    let authority = Authority::start("").await;
    let rules = "path \"warrants/*\" {\n\tcapabilities = [\"read\", \"update\"]\n}\n";
    authority.cli_with_input("policy write on-call -", rules).await.success();
    assert_eq!(authority.cli_stdout("policy read on-call").await, rules.replace('\t', "    "));
    assert_eq!(authority.cli_json("policy read on-call").await["policy"], rules);
    assert_contains(&authority.cli_stdout("policy list").await, "on-call\n");
    authority.cli_with_input("policy write bad -", "path {").await.assert_failed("400");

    let token = authority.create_token(json!({"policies": ["on-call"]})).await;
    let own =
        authority.cli_as(&token, "token capabilities /v1/warrants/w keys --json").await.json();
    assert_eq!(own, json!({"warrants/w": ["read", "update"], "keys": ["deny"]}));
    authority.cli_stdout("policy delete on-call").await;
    let after = authority.cli_with_input("token capabilities warrants/w --token -", &token).await;
    assert_eq!(row(&after.success(), "warrants/w")[1], "deny");
    for verb in ["read", "delete"] {
        authority
            .assert_cli_fails(&format!("policy {verb} on-call"), "there is no policy `on-call`")
            .await;
    }
}
