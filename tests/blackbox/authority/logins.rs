//! Tests what all logins share: warrants refuse them, and their tokens can have a tenant.

use crate::support::*;

pub async fn new_user(authority: &Authority, name: &str, mut settings: Value) {
    settings["password"] = "a password".into();
    authority.write(&format!("/v1/auth/userpass/users/{name}"), settings).await;
}

pub async fn log_in_with_password(authority: &Authority, name: &str) -> Reply {
    let request = authority.api("POST", &format!("/v1/auth/userpass/login/{name}"));
    request.json(json!({"password": "a password"})).await
}

/// Returns the statuses of Alice's logins: by password, by AppRole for a service token and for a
/// batch token, and through a login service.
async fn statuses(authority: &Authority) -> Vec<u16> {
    let mut replies = vec![log_in_with_password(authority, "alice").await];
    for token_type in ["service", "batch"] {
        let role = json!({
            "role_id": "id",
            "bind_secret_id": false,
            "token_bound_cidrs": "0.0.0.0/0",
            "token_type": token_type,
            "tenant": "acme",
        });
        authority.write("/v1/auth/approle/role/alice", role).await;
        let request = authority.api("POST", "/v1/auth/approle/login");
        replies.push(request.json(json!({"role_id": "id"})).await);
    }
    let opening = json!({"sub": "alice", "tenant": "acme"});
    replies.push(authority.as_root("POST", "/tokens").json(opening).await);
    replies.iter().map(|reply| reply.status).collect()
}

#[tokio::test]
async fn a_login_is_refused_while_a_warrant_covers_its_user_or_its_address() {
    const ALLOWED: [u16; 4] = [200, 200, 200, 201];
    const REFUSED: [u16; 4] = [403; 4];
    let authority = Authority::start("").await;
    new_user(&authority, "alice", json!({"tenant": "acme"})).await;
    for (conditions, expected) in [
        (json!({"subject": "alice"}), REFUSED),
        (json!({"tenant": "acme"}), REFUSED),
        (json!({"ip": "127.0.0.0/8"}), REFUSED),
        (json!({"subject": "bob"}), ALLOWED),
        (json!({"subject": "alice", "issued_before": now() - 1}), ALLOWED),
        (json!({"subject": "alice", "method": "POST"}), ALLOWED),
        (json!({"subject": "alice", "not": {"path": "/orders/**"}}), ALLOWED),
        (
            json!({"subject": "alice", "method": "POST", "path": "/v1/auth/**"}),
            [403, 403, 403, 201],
        ),
        // A login service's address is not the user's.
        (json!({"subject": "alice", "not": {"ip": "192.0.2.0/24"}}), [403, 403, 403, 201]),
    ] {
        for action in ["deny", "revoke"] {
            put_warrant(&authority, "w", json!({"action": action, "match": conditions})).await;
            assert_eq!(statuses(&authority).await, expected, "{action} {conditions}");
        }
    }
}

#[tokio::test]
async fn a_users_tenant_is_in_the_token_and_a_changed_tenant_stops_renewal() {
    let authority = Authority::start("").await;
    new_user(&authority, "alice", json!({"tenant": "acme"})).await;
    let user = "/v1/auth/userpass/users/alice";
    assert_eq!(authority.read(user).await["data"]["tenant"], "acme");
    let login = log_in_with_password(&authority, "alice").await.success();
    let token = text(&login["auth"]["client_token"]);
    let breach = "/v1/tenants/acme/warrants/breach";
    authority.write(breach, json!({"action": "deny", "match": {"everything": true}})).await;
    assert_eq!(authority.outcome(&token).await, DENIED);
    authority.as_root("DELETE", breach).await;

    let renewal = || authority.api("POST", "/v1/auth/token/renew-self").token(&token).outcome();
    assert_eq!(renewal().await, OK);
    authority.write(user, json!({"tenant": "globex"})).await;
    assert_eq!(renewal().await, "400 the role's tenant has changed; log in again");
}

#[tokio::test]
async fn user_id_is_a_claim_if_there_is_also_a_subject() {
    let authority = Authority::start("").await;
    for (request, expected) in [
        (json!({"sub": "alice", "user_id": 42}), json!(["alice", 42])),
        (json!({"user_id": "alice"}), json!(["alice", null])),
    ] {
        let claims = claims_of(&authority.log_in(request).await.access);
        assert_eq!(json!([claims["sub"], claims["user_id"]]), expected);
    }
}

#[tokio::test]
async fn a_tokens_metadata_is_in_its_events_without_any_token() {
    let authority = Authority::start("").await;
    let meta = json!({"job": "deploy", "pasted": authority.root});
    let token = authority.create_token(json!({"meta": meta, "policies": "default"})).await;
    for route in ["renew", "revoke"] {
        authority.write(&format!("/v1/auth/token/{route}"), json!({"token": token})).await;
    }
    let events = authority.events(json!({"meta": {"job": "deploy", "pasted": "[redacted]"}})).await;
    let names: Vec<_> = events.iter().map(|event| text(&event["event"])).collect();
    assert_eq!(names, ["token_created", "token_renewed", "revocation"]);
}

#[tokio::test]
async fn a_new_password_or_a_disabled_mount_ends_what_a_batch_token_holds_as_an_actor() {
    let authority = Authority::start("").await;
    let user = session(&authority, "carol").await;
    let mut delegated = Vec::new();
    for name in ["alice", "bob"] {
        new_user(&authority, name, json!({"token_type": "batch"})).await;
        let login = log_in_with_password(&authority, name).await.success();
        let actor = text(&login["auth"]["client_token"]);
        delegated.push(exchanged(&authority, &user.access, &[("actor_token", &actor)]).await);
    }
    authority.write("/v1/auth/userpass/users/alice/password", json!({"password": "new"})).await;
    assert_eq!(authority.outcome(&delegated[0]).await, REVOKED);
    assert_eq!(authority.outcome(&delegated[1]).await, OK);
    assert_eq!(authority.as_root("DELETE", "/v1/sys/auth/userpass").await.status, 204);
    assert_eq!(authority.outcome(&delegated[1]).await, REVOKED);
    assert_eq!(authority.outcome(&user.access).await, OK);
}

#[tokio::test]
async fn a_prefix_of_logins_also_ends_their_batch_tokens_and_orphans() {
    let authority = Authority::start("").await;
    let rules = r#"path "auth/token/create-orphan" { capabilities = ["update"] }"#;
    authority.write("/v1/sys/policy/maker", json!({"policy": rules})).await;
    let mut held = Vec::new();
    for name in ["alice", "bob"] {
        let log_in = async |token_type| {
            let settings = json!({"token_type": token_type, "token_policies": "maker"});
            let request = authority.as_root("POST", &format!("/v1/auth/userpass/users/{name}"));
            request.json(settings).await.success();
            text(&log_in_with_password(&authority, name).await.success()["auth"]["client_token"])
        };
        new_user(&authority, name, json!({})).await;
        let creator = log_in("service").await;
        let as_creator = |route| authority.api("POST", route).token(&creator);
        let orphan = as_creator("/v1/auth/token/create-orphan").await.success();
        as_creator("/v1/auth/token/revoke-self").await.success();
        held.push([text(&orphan["auth"]["client_token"]), log_in("batch").await]);
    }
    for (prefix, expected) in [("login/alice", [REVOKED, OK]), ("", [REVOKED, REVOKED])] {
        for token in held.iter().flatten() {
            // A gate says `token_revoked` only of a service token that it has seen.
            authority.outcome(token).await;
        }
        authority
            .write(&format!("/v1/sys/leases/revoke-prefix/auth/userpass/{prefix}"), json!({}))
            .await;
        for (tokens, expected) in held.iter().zip(expected) {
            for token in tokens {
                assert_eq!(authority.outcome(token).await, expected, "{prefix}");
            }
        }
    }
}
