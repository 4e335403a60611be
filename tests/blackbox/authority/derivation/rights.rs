//! Tests that a token gains no meaning, no freedom and no time from being exchanged.

use crate::support::*;

#[tokio::test]
async fn a_chain_of_area_changes_ends_one_ttl_after_its_first_token() {
    const TTL: u64 = 3;
    let areas = "entry_area: hall, areas: {hall: {to: [stock]}, stock: {to: [hall]}}";
    let authority =
        Authority::start(&format!("{areas}, profiles: {{web: {{access_ttl: {TTL}s}}}}")).await;
    let expiry = |jwt: &str| claims_of(jwt)["exp"].as_u64().unwrap();
    let first = session(&authority, "alice").await.access;
    let end = expiry(&first) + TTL;

    let mut token = first.clone();
    for area in ["stock", "hall"].into_iter().cycle() {
        let reply = authority.exchange(&token, &[("area", area)]).await;
        if reply.status != 200 {
            assert_eq!(reply.outcome(), BAD_REQUEST);
            break;
        }
        token = text(&reply.json()["access_token"]);
        assert!(expiry(&token) <= end, "{}", claims_of(&token));
        if now() >= end {
            break;
        }
        wait_for_second(now() + 1).await;
    }
    assert_ne!(token, first);
}

#[tokio::test]
async fn a_scope_with_a_space_does_not_become_two_scopes() {
    let routes = "routes: [{path: /admin, scopes: [admin]}, {path: /**}]";
    let authority = Authority::init(Fixture::new().await.with(routes).authority("")).await;
    let at_admin = |token: &str| authority.get("/admin").token(token).outcome();
    let admin = token(json!({"scope": ["helpdesk", "admin"]}));
    assert_eq!(at_admin(&exchanged(&authority, &admin, &[]).await).await, OK);

    for claim in ["scope", "scp"] {
        let outside = token(json!({claim: ["read", "helpdesk admin"]}));
        let refusal = at_admin(&outside).await;
        assert_ne!(refusal, OK);
        let pair = TokenPair::from_json(&authority.exchange(&outside, &[]).await.success());
        assert_eq!(at_admin(&pair.access).await, refusal);
        assert_eq!(at_admin(&refreshed(&authority, &pair).await.access).await, refusal);
        let asking = authority.exchange(&outside, &[("scope", "admin")]);
        assert_eq!(asking.outcome().await, "400 invalid_scope");
    }
}

#[tokio::test]
async fn claims_keep_their_values_in_every_token_of_the_session() {
    let authority = Derivations::start("").await;
    let claims = json!({
        "groups": ["help desk", "a,b"], "one": ["item"], "none": [], "level": 7, "code": "007",
        "large": u64::MAX, "ratio": 0.5, "verified": false, "address": {"lines": ["a b"]},
    });
    let outside = authority.provider.token(claims.clone());
    let pair = TokenPair::from_json(&authority.exchange(&outside, &[]).await.success());
    let courier = authority.service("courier").await;
    for token in [
        exchanged(&authority, &pair.access, &[("area", "billing")]).await,
        exchanged(&authority, &pair.access, &[("actor_token", &courier)]).await,
        refreshed(&authority, &pair).await.access,
        pair.access,
    ] {
        let found = claims_of(&token);
        for (name, value) in claims.as_object().unwrap() {
            assert_eq!(found[name], *value, "{name}");
        }
    }
}

#[tokio::test]
async fn a_token_that_is_bound_to_a_key_yields_no_unbound_token() {
    let provider = Key::named("provider");
    let fixture = Fixture::new().await.jwks_issuer(&[&provider]);
    let fixture = fixture.issuer("jwks_file: jwks.json, ignore_cnf: true");
    let authority = Authority::init(fixture.authority("")).await;
    authority
        .write("/v1/auth/jwt/config", json!({"jwt_validation_pubkeys": [provider.public]}))
        .await;
    let role = json!({"user_claim": "sub", "bound_audiences": "orders"});
    authority.write("/v1/auth/jwt/role/staff", role).await;
    let bob = session(&authority, "bob").await.access;

    for (cnf, status) in
        [(json!(null), 200), (json!({"jkt": "k"}), 400), (json!({"x5t#S256": "c"}), 400)]
    {
        let outside = provider.token(json!({"cnf": cnf}));
        assert_eq!(authority.outcome(&outside).await, OK);
        let login = authority.api("POST", "/v1/auth/jwt/login");
        let statuses = [
            authority.exchange(&outside, &[]).await.status,
            authority.exchange(&bob, &[("actor_token", &outside)]).await.status,
            login.json(json!({"role": "staff", "jwt": outside})).await.status,
        ];
        assert_eq!(statuses, [status; 3], "{cnf}");
    }
}

#[tokio::test]
async fn an_untrusted_token_makes_nothing_that_outlasts_it() {
    let authority = Derivations::start("login: {token_lifetime: 1h}").await;
    let everything = r#"path "*" { capabilities = ["create", "read", "update"] }"#;
    authority.write("/v1/sys/policy/worker", json!({"policy": everything})).await;
    authority.write("/v1/auth/approle/role/fleet", json!({})).await;
    authority.write("/v1/auth/jwt/role/staff", json!({"token_ttl": "10m"})).await;
    let login = authority.jwt_login("jwt", &authority.provider.token(json!({})));
    let untrusted = client_token(login).await;
    let trusted = authority.service("deploy").await;
    let expiry = async |token: &str| {
        let request = authority.as_root("POST", "/oauth/introspect").form(&[("token", token)]);
        request.await.success()["exp"].as_u64().unwrap()
    };
    // A leased JWT's `exp` is rounded up to a whole second.
    let end = expiry(&untrusted).await + 1;

    for (token, is_trusted) in [(&untrusted, false), (&trusted, true)] {
        let leased = authority.leased_jwt(token, "job").await;
        let next_login = client_token(authority.jwt_login("own", &leased)).await;
        assert_eq!(expiry(&leased).await > end, is_trusted);
        assert_eq!(expiry(&next_login).await > end, is_trusted);
        for (route, body) in [
            ("secret-id", json!({})),
            ("custom-secret-id", json!({"secret_id": "chosen-by-the-caller"})),
        ] {
            let request = authority.api("POST", &format!("/v1/auth/approle/role/fleet/{route}"));
            let status = request.token(token).json(body).await.status;
            assert_eq!(status, if is_trusted { 200 } else { 403 }, "{route}");
        }
    }
}
