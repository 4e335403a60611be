//! Tests `/v1/users/`: locking a user out, unlocking, and logging a user out everywhere.

use super::logins::{log_in_with_password, new_user};
use crate::support::*;

const MAKER: &str = r#"path "auth/token/create*" { capabilities = ["update"] }
                       path "jwt/creds/*" { capabilities = ["read"] }"#;
const ACME_ADMIN: &str =
    r#"path "tenants/acme/warrants/*" { capabilities = ["create", "read", "update", "delete"] }"#;

/// Returns the numbers of sessions, tokens and leases that ended.
async fn order(authority: &Authority, action: &str, user: Value) -> Value {
    let reply = authority.write(&format!("/v1/users/{action}"), user).await;
    json!([reply["sessions"], reply["tokens"], reply["leases"]])
}

async fn made_by(authority: &Authority, token: &str, route: &str, body: Value) -> String {
    let request = authority.api("POST", &format!("/v1/auth/token/{route}")).token(token);
    text(&request.json(body).await.success()["auth"]["client_token"])
}

async fn status_of(
    authority: &Authority,
    token: &str,
    method: &str,
    path: &str,
    body: Value,
) -> u16 {
    authority.api(method, path).token(token).json(body).await.status
}

#[tokio::test]
async fn a_lock_ends_all_that_a_user_holds_and_an_unlock_brings_nothing_back() {
    let authority = Authority::start("").await;
    authority.write("/v1/sys/policy/maker", json!({"policy": MAKER})).await;
    authority.write("/v1/jwt/roles/billing", json!({"subject": "billing"})).await;
    new_user(&authority, "alice", json!({"token_policies": "maker"})).await;
    let login =
        text(&log_in_with_password(&authority, "alice").await.success()["auth"]["client_token"]);
    let leased = authority.api("GET", "/v1/jwt/creds/billing").token(&login).await.success();
    let sessions = [
        authority.log_in(json!({"sub": "alice", "tenant": "acme"})).await,
        authority.log_in(json!({"sub": "alice", "tenant": "globex"})).await,
        TokenPair::from_json(&authority.exchange(&token_for("alice"), &[]).await.success()),
    ];
    let bob = session(&authority, "bob").await;
    let held = [
        made_by(&authority, &login, "create", json!({})).await,
        made_by(&authority, &login, "create", json!({"type": "batch"})).await,
        made_by(&authority, &login, "create-orphan", json!({})).await,
        text(&leased["data"]["token"]),
        exchanged(&authority, &bob.access, &[("actor_token", &login)]).await,
        token(json!({"sub": "alice", "jti": "never-seen"})),
        token(
            json!({"sub": "bob", "jti": "held", "act": {"sub": "cart", "act": {"sub": "alice"}}}),
        ),
        login,
    ];

    assert_eq!(order(&authority, "lock", json!({"subject": "alice"})).await, json!([3, 3, 1]));
    assert_eq!(log_in_with_password(&authority, "alice").await.outcome(), VAULT_DENIED);
    let opening = authority.as_root("POST", "/tokens").json(json!({"sub": "alice"}));
    assert_eq!(opening.outcome().await, "403 permission_denied");
    let during_lock = token(json!({"sub": "alice", "jti": "during"}));

    // No token was tried during the lock, so none was intercepted.
    assert_eq!(order(&authority, "unlock", json!({"subject": "alice"})).await, json!([0, 0, 0]));
    for (position, token) in held.iter().chain([&during_lock]).enumerate() {
        let outcome = authority.outcome(token).await;
        assert!([REVOKED, INVALID].contains(&outcome.as_str()), "{position}: {outcome}");
    }
    for pair in &sessions {
        assert_ended(&authority, pair).await;
    }
    let again = log_in_with_password(&authority, "alice").await.success();
    assert_eq!(authority.outcome(&text(&again["auth"]["client_token"])).await, OK);
    assert_eq!(authority.outcome(&session(&authority, "alice").await.access).await, OK);
    assert_eq!(authority.outcome(&refreshed(&authority, &bob).await.access).await, OK);
}

#[tokio::test]
async fn lifting_a_lock_is_an_unlock_and_a_lock_cannot_be_replaced() {
    let authority = Authority::start("").await;
    let lock = authority.write("/v1/users/lock", json!({"subject": "alice"})).await;
    let id = text(&lock["warrant"]);
    let path = format!("/v1/warrants/{id}");
    assert_eq!(authority.read(&path).await["user"], json!({"subject": "alice"}));
    let weaker = authority.as_root("PUT", &path).json(json!({"match": {"subject": "nobody"}}));
    assert_eq!(weaker.outcome().await, "400 this warrant locks a user, and can only be lifted");

    let issued = now() + 1;
    wait_for_second(issued).await;
    let during_lock = token(json!({"sub": "alice", "iat": issued}));
    lift_warrant(&authority, &id).await;
    assert_eq!(authority.outcome(&during_lock).await, REVOKED);
    assert_eq!(authority.outcome(&session(&authority, "alice").await.access).await, OK);
    assert_eq!(authority.events(json!({"event": "user_unlocked"})).await.len(), 1);
}

#[tokio::test]
async fn a_user_is_named_by_email_in_any_case_and_narrowed_by_issuer_and_tenant() {
    let authority = Authority::start("").await;
    let outside = async |tenant: &str| {
        let claims =
            json!({"sub": "u1", "jti": tenant, "tenant": tenant, "email": "Al@Corp.example"});
        TokenPair::from_json(&authority.exchange(&token(claims), &[]).await.success())
    };
    let in_acme = outside("acme").await;
    let in_globex = outside("globex").await;
    let local = json!({"sub": "u2", "tenant": "globex", "claims": {"email": "al@corp.example"}});
    let local = authority.log_in(local).await;

    let email = "AL@corp.EXAMPLE";
    let by_tenant = json!({"email": email, "tenant": "acme"});
    assert_eq!(order(&authority, "logout", by_tenant).await, json!([1, 0, 0]));
    assert_ended(&authority, &in_acme).await;
    assert_eq!(authority.outcome(&in_globex.access).await, OK);
    let by_issuer = json!({"email": email, "issuer": ISSUER});
    assert_eq!(order(&authority, "logout", by_issuer).await, json!([1, 0, 0]));
    assert_ended(&authority, &in_globex).await;
    assert_eq!(authority.outcome(&local.access).await, OK);
    assert_eq!(order(&authority, "logout", json!({"email": email})).await, json!([1, 0, 0]));
    assert_ended(&authority, &local).await;
}

#[tokio::test]
async fn an_old_outside_token_does_not_log_in_again_under_the_name_that_was_logged_out() {
    let authority = Authority::start("").await;
    // Only the session has the default tenant, so the warrant can't match the outside token.
    let outside = token(json!({"sub": "alice", "tenant": null}));
    authority.exchange(&outside, &[]).await.success();
    let user = json!({"subject": "alice", "tenant": "main"});
    assert_eq!(order(&authority, "logout", user).await, json!([1, 0, 0]));
    assert_eq!(authority.exchange(&outside, &[]).outcome().await, BAD_REQUEST);
}

#[tokio::test]
async fn the_reply_says_what_was_not_done() {
    let authority = Authority::start("").await;
    let call = async |action: &str, user| {
        authority.as_root("POST", &format!("/v1/users/{action}")).json(user).await
    };
    assert_eq!(call("unlock", json!({"subject": "alice"})).await.status, 404);
    for (user, cause) in [
        (json!({}), "give either `subject` or `email`"),
        (json!({"subject": "a", "email": "a@b.example"}), "give either `subject` or `email`"),
        (json!({"subject": " "}), "`subject` is blank"),
        (json!({"subject": "a", "tenant": ""}), "`tenant` is empty"),
        (json!({"subject": "a", "tennant": "acme"}), "unknown parameters: tennant"),
    ] {
        assert_eq!(call("lock", user).await.outcome(), format!("400 {cause}"));
    }

    let warnings = async |action, user| call(action, user).await.success()["warnings"].to_string();
    assert_eq!(warnings("lock", json!({"subject": "alice"})).await, "[]");
    assert_contains(&warnings("logout", json!({"subject": "alice"})).await, "still locked");
    put_warrant(&authority, "other", json!({"action": "deny", "match": {"subject": "alice"}}))
        .await;
    assert_contains(
        &warnings("unlock", json!({"subject": "alice"})).await,
        "`other` may still refuse",
    );
    assert_contains(&warnings("lock", json!({"subject": "root"})).await, "are exempt, and 1 of");
    assert_eq!(lookup_self(&authority, &authority.root).await, OK);
}

#[tokio::test]
async fn rights_on_warrants_are_enough_unless_the_route_is_denied() {
    let authority = Authority::start("").await;
    let on_warrants = r#"path "warrants/*" { capabilities = ["create", "delete"] }"#;
    let denied = [on_warrants, r#"path "users/*" { capabilities = ["deny"] }"#].join("\n");
    let locks_denied = [
        on_warrants,
        r#"path "warrants/lock-out-*" { capabilities = ["deny"] }"#,
        r#"path "tenants/*" { capabilities = ["deny"] }"#,
    ]
    .join("\n");
    let everywhere = json!({"subject": "alice"});
    let in_acme = json!({"subject": "alice", "tenant": "acme"});
    let in_globex = json!({"subject": "alice", "tenant": "globex"});
    for (rules, user, status) in [
        (r#"path "users/*" { capabilities = ["update"] }"#, &everywhere, 200),
        (on_warrants, &everywhere, 200),
        (on_warrants, &in_acme, 200),
        (&denied, &everywhere, 403),
        (&locks_denied, &everywhere, 403),
        (&locks_denied, &in_acme, 403),
        (ACME_ADMIN, &in_acme, 200),
        (ACME_ADMIN, &in_globex, 403),
        (ACME_ADMIN, &everywhere, 403),
    ] {
        let token = authority.token_with_policy("operator", rules).await;
        for action in ["logout", "lock", "unlock"] {
            let path = format!("/v1/users/{action}");
            let found = status_of(&authority, &token, "POST", &path, user.clone()).await;
            assert_eq!(found, status, "{rules} {action} {user}");
        }
    }
}

#[tokio::test]
async fn a_tenants_administrator_cannot_undo_what_an_operator_ordered() {
    let authority = Authority::start("").await;
    let admin = authority.token_with_policy("acme-admin", ACME_ADMIN).await;
    let warrant = json!({"action": "deny", "match": {"everything": true}});
    let as_admin = async |method, path: &str, body: &Value| {
        status_of(&authority, &admin, method, path, body.clone()).await
    };
    let breach = "/v1/tenants/acme/warrants/breach";
    authority.write(breach, warrant.clone()).await;
    assert_eq!(as_admin("PUT", breach, &warrant).await, 403);
    assert_eq!(as_admin("DELETE", breach, &json!({})).await, 403);
    let own = "/v1/tenants/acme/warrants/own";
    assert_eq!(as_admin("PUT", own, &warrant).await, 200);
    assert_eq!(as_admin("DELETE", own, &json!({})).await, 204);

    let user = json!({"subject": "alice", "tenant": "acme"});
    let lock = json!({"subject": "alice", "tenant": "acme", "reason": "stolen"});
    authority.write("/v1/users/lock", lock).await;
    // Repeating the lock must not make it the administrator's.
    assert_eq!(as_admin("POST", "/v1/users/lock", &user).await, 200);
    assert_eq!(as_admin("POST", "/v1/users/unlock", &user).await, 403);
    let listed = api_warrants(&authority).await;
    let reasons: Value = listed.iter().map(|warrant| warrant["reason"].clone()).collect();
    assert_eq!(reasons, json!([null, "stolen", "stolen"]));
    for warrant in listed {
        let path = format!("/v1/tenants/acme/warrants/{}", text(&warrant["id"]));
        assert_eq!(as_admin("DELETE", &path, &json!({})).await, 403, "{path}");
        assert_eq!(authority.as_root("DELETE", &path).await.status, 204);
    }
}

#[tokio::test]
async fn a_tenants_administrator_learns_nothing_of_other_warrants_from_an_unlock() {
    let authority = Authority::start("").await;
    let admin = authority.token_with_policy("acme-admin", ACME_ADMIN).await;
    put_warrant(&authority, "fraud", json!({"action": "deny", "match": {"subject": "carol"}}))
        .await;
    for action in ["lock", "unlock"] {
        let request = authority.api("POST", &format!("/v1/users/{action}")).token(&admin);
        let reply = request.json(json!({"subject": "carol", "tenant": "acme"})).await.success();
        assert_eq!(reply["warnings"], json!([]));
    }
}

#[tokio::test]
async fn a_locks_warning_names_the_id_that_ends_the_sessions_which_the_user_opened() {
    let authority = Authority::start("").await;
    let rules = r#"path "tokens" { capabilities = ["update"] }"#;
    let service = authority.token_with_policy("login", rules).await;
    let opening = authority.api("POST", "/tokens").token(&service).json(json!({"sub": "carol"}));
    let pair = TokenPair::from_json(&opening.await.success());
    let lock = authority.write("/v1/users/lock", json!({"subject": "token-login"})).await;
    assert_eq!(authority.outcome(&pair.access).await, OK);

    let warning = text(&lock["warnings"][0]);
    let id = warning.rsplit(' ').next().unwrap();
    let revocation = json!({"revocation_id": id, "expires": now() + 60, "with_logins": true});
    authority.write("/v1/revocations", revocation).await;
    assert_ended(&authority, &pair).await;
}
