//! Tests `/v1/revocations`, which revokes one token.

use crate::support::*;

#[tokio::test]
async fn any_kind_of_token_is_revoked_for_good_by_itself_or_by_its_id() {
    let authority = Authority::start("").await;
    let first = session(&authority, "alice").await;
    let second = session(&authority, "alice").await;
    let opaque =
        async |kind| authority.create_token(json!({"policies": ["default"], "type": kind})).await;
    let mut tokens = vec![
        token_for("alice"),
        token(json!({"jti": null})),
        first.access.clone(),
        opaque("service").await,
        opaque("batch").await,
    ];
    let by_id = json!({"issuer": ISSUER, "token_id": "t1", "expires": now() + 7200});
    let bodies = tokens.iter().chain([&second.refresh]).map(|token| json!({"token": token}));
    for body in bodies.chain([by_id]) {
        assert_eq!(authority.as_root("POST", "/v1/revocations").json(body).await.status, 204);
    }
    let forged = Key::named("k").token(json!({"jti": "t2"}));
    let unknown = "`token` is neither a JWT nor one of this authority's tokens";
    for (body, message) in [
        (json!({}), "`issuer` is missing"),
        (json!({"token": "junk"}), unknown),
        (json!({"token": authority.root[..authority.root.len() - 1]}), unknown),
        (json!({"token": format!("{}00", opaque("batch").await)}), unknown),
        (json!({"token": forged}), "the token's algorithm does not fit the issuer's key"),
        (json!({"issuer": ISSUER, "token_id": "t2"}), "`expires` is missing"),
    ] {
        assert_eq!(
            authority.as_root("POST", "/v1/revocations").json(body).outcome().await,
            format!("400 {message}")
        );
    }

    let authority = authority.restart().await;
    // Revoking a service token deletes it, so a gate that has not seen the token finds it unknown.
    let service_token = tokens.remove(3);
    assert_eq!(authority.outcome(&service_token).await, INVALID);
    for token in tokens.iter().chain([&token(json!({"jti": "t1"}))]) {
        assert_eq!(authority.outcome(token).await, REVOKED);
    }
    assert_ended(&authority, &second).await;
    assert_eq!(authority.outcome(&token(json!({"jti": "t2"}))).await, OK);
    refreshed(&authority, &first).await;
}

#[tokio::test]
async fn revoking_by_id_warns_of_a_misspelt_issuer_and_logs_enough_to_repeat_it() {
    let authority = Authority::start("").await;
    let revoke = |issuer: &str| {
        let body = json!({"issuer": issuer, "token_id": "j", "expires": "2099-01-01T00:00:00Z"});
        authority.as_root("POST", "/v1/revocations").json(body)
    };
    assert_contains(
        &text(&revoke(&format!("{ISSUER}/")).await.success()["warnings"][0]),
        "not exactly",
    );
    assert_eq!(
        [revoke(ISSUER).await.status, revoke("https://only.at.gates").await.status],
        [204; 2]
    );
    let logged = authority.events(json!({"event": "revocation", "issuer": ISSUER})).await;
    assert_contains(&text(&logged[0]["expires"]), "2099-01-01");
}

#[tokio::test]
async fn no_jwt_that_a_batch_token_leases_as_it_is_revoked_outlives_it() {
    let authority = Authority::start("").await;
    authority.write("/v1/jwt/roles/job", json!({})).await;
    authority.token_with_policy("job", r#"path "jwt/creds/job" { capabilities = ["read"] }"#).await;
    for _ in 0..10 {
        let batch = authority.create_token(json!({"policies": ["job"], "type": "batch"})).await;
        // This JWT exists whatever the race does, so each round checks at least one.
        let earlier = authority.api("GET", "/v1/jwt/creds/job").token(&batch).await;
        let revoke = authority.as_root("POST", "/v1/revocations").json(json!({"token": batch}));
        let leases = (0..8).map(|_| authority.api("GET", "/v1/jwt/creds/job").token(&batch));
        let replies = race([revoke].into_iter().chain(leases)).await;
        assert_eq!(replies[0].status, 204);
        let granted = replies[1..].iter().filter(|reply| reply.outcome() != VAULT_DENIED);
        for leased in granted.chain([&earlier]) {
            assert_eq!(authority.outcome(&text(&leased.success()["data"]["token"])).await, REVOKED);
        }
    }
}
