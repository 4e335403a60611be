//! Tests which endings reach a token's orphans, and which orphans they leave.

use super::logins::{log_in_with_password, new_user};
use crate::support::*;

const ALL_RIGHTS: &str = r#"path "auth/*" { capabilities = ["update", "sudo"] }"#;

async fn create_orphan(authority: &Authority, creator: &str, body: Value) -> Reply {
    authority.api("POST", "/v1/auth/token/create-orphan").token(creator).json(body).await
}

async fn orphan_of(authority: &Authority, creator: &str, body: Value) -> String {
    text(&create_orphan(authority, creator, body).await.success()["auth"]["client_token"])
}

async fn retire(authority: &Authority, token: &str) {
    authority.api("POST", "/v1/auth/token/revoke-self").token(token).await.success();
}

#[tokio::test]
async fn a_custom_id_cannot_be_used_again_to_cut_a_chain_of_orphans() {
    let authority = Authority::start("").await;
    let stolen = authority.token_with_policy("all", ALL_RIGHTS).await;
    let custom = orphan_of(&authority, &stolen, json!({"id": "custom"})).await;
    let orphan = orphan_of(&authority, &custom, json!({})).await;
    retire(&authority, &custom).await;
    let again = create_orphan(&authority, &orphan, json!({"id": "custom"})).await;
    assert_eq!(again.outcome(), "400 this ID belonged to a token whose descendants are still live");

    authority.write("/v1/revocations", json!({"token": stolen})).await;
    assert_eq!(lookup_self(&authority, &orphan).await, VAULT_DENIED);
    orphan_of(&authority, &authority.root, json!({"id": "custom"})).await;
}

#[tokio::test]
async fn neither_a_gates_report_nor_a_lock_ends_the_orphans_of_a_retired_root_token() {
    let authority = Authority::start("").await;
    let introspected =
        authority.as_root("POST", "/oauth/introspect").form(&[("token", &authority.root)]);
    let handle = introspected.await.success()["jti"].clone();
    let id = authority.revocation_id(&authority.root).await;
    let next_root = orphan_of(&authority, &authority.root, json!({})).await;
    retire(&authority, &authority.root).await;

    let expires = (now() + 60) * 1_000_000;
    let caught = json!({
        "id": id, "issuer": AUTHORITY, "token_id": handle, "warrant": "w", "at": 0, "expires_at": expires,
    });
    let report = json!({
        "gate": "1", "name": "g", "position": 0, "interceptions": [caught], "counts": [], "leaving": false,
    });
    for (path, body) in
        [("/v1/feed/report", report), ("/v1/users/lock", json!({"subject": "root"}))]
    {
        authority.api("POST", path).token(&next_root).json(body).await.success();
        assert_eq!(lookup_self(&authority, &next_root).await, OK, "{path}");
    }
}

#[tokio::test]
async fn the_prefix_of_a_login_method_leaves_the_gates_connected_and_says_so() {
    let authority = Authority::start("").await;
    authority.write("/v1/sys/policy/all", json!({"policy": ALL_RIGHTS})).await;
    new_user(&authority, "operator", json!({"token_policies": "all"})).await;
    let login = log_in_with_password(&authority, "operator").await.success();
    let operator = text(&login["auth"]["client_token"]);
    let gate_token = orphan_of(&authority, &operator, json!({"policies": "gate"})).await;
    retire(&authority, &operator).await;

    let reply = authority.write("/v1/sys/leases/revoke-prefix/auth/userpass", json!({})).await;
    assert_contains(&text(&reply["warnings"][0]), "still works: 1");
    assert_eq!(lookup_self(&authority, &gate_token).await, OK);
    assert_eq!(authority.as_root("DELETE", "/v1/sys/auth/userpass").await.status, 204);
    assert_eq!(lookup_self(&authority, &gate_token).await, VAULT_DENIED);
}
