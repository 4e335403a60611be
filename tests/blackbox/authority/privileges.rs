//! Tests that no caller of the authority gets more access than its policies and its login allow, or
//! keeps that access for longer.

use crate::support::*;

async fn leased(authority: &Authority, token: &str) -> (String, String) {
    let lease = authority.api("GET", "/v1/jwt/creds/r").token(token).await.success();
    (text(&lease["lease_id"]), text(&lease["data"]["token"]))
}

async fn log_in(authority: &Authority, user: &str, policies: &str) -> String {
    let settings = json!({"password": "secret", "token_policies": policies});
    authority.write(&format!("/v1/auth/userpass/users/{user}"), settings).await;
    let request = authority.api("POST", &format!("/v1/auth/userpass/login/{user}"));
    text(&request.json(json!({"password": "secret"})).await.success()["auth"]["client_token"])
}

#[tokio::test]
async fn a_policy_nested_by_its_labels_is_refused() {
    let authority = Authority::start("").await;
    for label in ["a ", "\"a\"", "a/**/"] {
        let policy = format!("path {}{{}}", label.repeat(100_000));
        let request =
            authority.as_root("PUT", "/v1/sys/policy/deep").json(json!({"policy": policy}));
        let refusal = "400 line 1 of the policy is not a block, a list or a plain string";
        assert_eq!(request.outcome().await, refusal);
    }
}

#[tokio::test]
async fn no_spelling_of_a_name_gets_past_a_deny_or_a_revocation() {
    let authority = Authority::start("").await;
    let rules = r#"path "auth/approle/role/*" { capabilities = ["update"] }
                   path "auth/approle/role/Prod/*" { capabilities = ["deny"] }"#;
    let token = authority.token_with_policy("deployer", rules).await;
    for (role, outcome) in
        [("Test", OK), ("Prod", VAULT_DENIED), ("prod", VAULT_DENIED), ("PROD", VAULT_DENIED)]
    {
        let path = format!("/v1/auth/approle/role/{role}");
        authority.write(&path, json!({})).await;
        let request = authority.api("POST", &format!("{path}/secret-id")).token(&token);
        assert_eq!(request.outcome().await, outcome, "{role}");
    }
    let bob = log_in(&authority, "Bob", "default").await;
    assert_eq!(authority.outcome(&bob).await, OK);
    authority.write("/v1/sys/leases/revoke-prefix/auth/userpass/login/Bob", json!({})).await;
    assert_eq!(authority.outcome(&bob).await, REVOKED);
}

#[tokio::test]
async fn a_caller_picks_no_tenant_or_scope_and_makes_no_token_that_outlasts_its_password() {
    let authority = Authority::start("").await;
    let rules = r#"path "auth/*" { capabilities = ["update"] }"#;
    authority.write("/v1/sys/policy/maker", json!({"policy": rules})).await;
    authority.write("/v1/auth/approle/role/app", json!({})).await;
    authority.write("/v1/auth/token/roles/team", json!({"allowed_policies_glob": "team-*"})).await;
    let token = log_in(&authority, "bob", "maker").await;
    let tenant = json!({"metadata": {"tenant": "other"}});
    for (path, body, cause) in [
        (
            "approle/role/app/secret-id",
            tenant.clone(),
            "root or sudo privileges required to name a tenant",
        ),
        (
            "token/create/team",
            json!({"policies": ["team-a admin"]}),
            "a policy's name holds white space",
        ),
        (
            "token/create-orphan",
            json!({"type": "batch"}),
            "a token from a login cannot create an orphan batch token",
        ),
    ] {
        let request = authority.api("POST", &format!("/v1/auth/{path}")).token(&token);
        assert_eq!(request.json(body).outcome().await, format!("400 {cause}"));
    }
    authority.write("/v1/auth/approle/role/app/secret-id", tenant).await;
}

#[tokio::test]
async fn revoking_a_batch_token_ends_its_leases_and_works_on_a_gate_token_too() {
    let authority = Authority::start("").await;
    authority.write("/v1/jwt/roles/r", json!({})).await;
    let rules = r#"path "jwt/creds/*" { capabilities = ["read"] }"#;
    authority.write("/v1/sys/policy/caller", json!({"policy": rules})).await;
    let batch =
        async |policy| authority.create_token(json!({"type": "batch", "policies": policy})).await;
    let revoked = batch("caller").await;
    let kept = batch("caller").await;
    let gate = batch("gate").await;
    let jwts = [leased(&authority, &revoked).await.1, leased(&authority, &kept).await.1];
    for token in [&revoked, &gate] {
        authority.write("/v1/revocations", json!({"token": token})).await;
    }
    assert_eq!(
        [authority.outcome(&jwts[0]).await, authority.outcome(&jwts[1]).await],
        [REVOKED, OK]
    );
    assert_eq!(
        authority.api("GET", "/v1/auth/token/lookup-self").token(&gate).outcome().await,
        VAULT_DENIED
    );
}

#[tokio::test]
async fn a_leased_jwt_outlasts_a_rotation_and_is_not_renewed_under_a_warrant() {
    let authority = Authority::start("login: {token_lifetime: 1s}").await;
    authority.write("/v1/jwt/roles/r", json!({"subject": "worker"})).await;
    let (lease, jwt) = leased(&authority, &authority.root).await;
    authority.write("/v1/keys/rotate", json!({})).await;
    let until = text(&authority.read("/v1/keys").await["secondary"]["until"]);
    assert_eq!(until.parse::<jiff::Timestamp>().unwrap().as_second(), claims_of(&jwt)["exp"]);

    let renew =
        || authority.as_root("PUT", "/v1/sys/leases/renew").json(json!({"lease_id": lease}));
    assert_eq!(renew().await.status, 200);
    authority
        .write("/v1/warrants/w", json!({"action": "deny", "match": {"subject": "worker"}}))
        .await;
    assert_eq!(renew().outcome().await, VAULT_DENIED);
}

#[tokio::test]
async fn no_actor_stretches_a_token_past_its_areas_requirements() {
    let areas = "entry_area: a, areas: {a: {to: [b]}, b: {requires: {auth_within: 1h}}}";
    let mut authority = Authority::start(areas).await;
    let login = json!({"sub": "alice", "claims": {"auth_time": now() - 600}});
    let first = authority.log_in(login.clone()).await;
    let second = authority.log_in(login).await;
    let promoted = authority.exchange(&first.access, &[("area", "b")]).await.success();
    let promoted = text(&promoted["access_token"]);
    let worker = token_for("worker");
    assert_eq!(
        authority.exchange(&promoted, &[("actor_token", &second.access)]).outcome().await,
        BAD_REQUEST
    );
    assert_eq!(authority.exchange(&promoted, &[("actor_token", &worker)]).await.status, 200);
    authority.reconfigure(&Authority::section(&areas.replace("1h", "5m"))).await;
    assert_eq!(
        authority.exchange(&promoted, &[("actor_token", &worker)]).outcome().await,
        BAD_REQUEST
    );
}

#[tokio::test]
async fn a_leeway_may_not_be_longer_than_revocations_are_kept() {
    assert_contains(
        &Fixture::new().await.authority("").secret_issuer("leeway: 61m").validation_errors().await,
        "at most `1h`",
    );
}
