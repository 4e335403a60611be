//! Tests two token exchanges: an outside issuer's token for a session, and a user's token for a
//! token that a service holds for that user.

use crate::support::*;

async fn service(authority: &Authority, name: &str) -> String {
    authority.create_token(json!({"policies": ["default"], "display_name": name})).await
}

#[tokio::test]
async fn an_outside_token_becomes_a_session_with_no_more_than_it_had() {
    let authority = Authority::start("entry_area: hall, areas: {hall: {}}").await;
    let logged_in = now() - 600;
    let outside = token(json!({
        "scope": "read write", "tenant": "acme", "role": "clerk", "iat": logged_in,
        "area": "vault", "sid": "theirs", "bound_cidrs": "127.0.0.0/8",
    }));
    let asking = |scope| authority.exchange(&outside, &[("scope", scope), ("profile", "mobile")]);
    assert_eq!(asking("read admin").outcome().await, "400 invalid_scope");
    let pair = refreshed(&authority, &TokenPair::from_json(&asking("read").await.success())).await;

    let claims = claims_of(&pair.access);
    let names = ["iss", "sub", "tenant", "scope", "role", "area", "auth_time", "bound_cidrs"];
    let expected =
        json!([AUTHORITY, "alice", "acme", "read", "clerk", "hall", logged_in, ["127.0.0.0/8"]]);
    assert_eq!(json!(names.map(|name| &claims[name])), expected);
    assert!(text(&claims["sid"]).starts_with("auth/tokens/acme/"));
    assert_eq!(
        (ttl_seconds(&pair.access), authority.outcome(&pair.access).await),
        (600, OK.into())
    );
}

#[tokio::test]
async fn only_a_users_good_token_from_an_issuer_that_is_allowed_is_exchanged() {
    let mut authority = Authority::start("").await;
    let refused = [
        Key::named("stranger").token(json!({})),
        token(json!({"exp": now() - 3600})),
        token(json!({"aud": "stock"})),
        token(json!({"sub": null})),
        token(json!({"typ": "Refresh"})),
        token(json!({"act": {"sub": "mailer"}})),
        authority.root.clone(),
    ];
    for (case, token) in refused.iter().enumerate() {
        assert_eq!(authority.exchange(token, &[]).outcome().await, BAD_REQUEST, "case {case}");
    }
    let good = token_for("alice");
    let saml = "urn:ietf:params:oauth:token-type:saml2";
    assert_eq!(
        authority.exchange(&good, &[("requested_token_type", saml)]).outcome().await,
        BAD_REQUEST
    );
    assert_eq!(
        authority.exchange(&good, &[("audience", "stock")]).outcome().await,
        "400 invalid_target"
    );
    assert_eq!(authority.exchange(&good, &[("audience", "orders")]).outcome().await, OK);

    authority.reconfigure(&Authority::section("exchange_issuers: []")).await;
    assert_eq!(authority.exchange(&good, &[]).outcome().await, BAD_REQUEST);
}

#[tokio::test]
async fn an_outside_token_cannot_pass_for_one_of_a_sessions() {
    let authority =
        Authority::start("entry_area: hall, areas: {hall: {to: [stock]}, stock: {}}").await;
    let pair = session(&authority, "alice").await;
    let outside = token(json!({"sid": claims_of(&pair.access)["sid"], "area": "hall", "gen": 0}));
    assert_eq!(authority.exchange(&outside, &[("area", "stock")]).outcome().await, BAD_REQUEST);
    assert_eq!(authority.api("POST", "/authn/logout").token(&outside).outcome().await, INVALID);
    authority.write("/v1/revocations", json!({"token": outside})).await;
    assert_eq!(authority.outcome(&pair.access).await, OK);
}

#[tokio::test]
async fn an_actor_gets_no_more_scope_and_a_fresh_expiry_that_ends_with_the_session() {
    let authority = Authority::start("").await;
    let pair = authority.log_in(json!({"sub": "alice", "scope": "read write"})).await;
    let cart = service(&authority, "cart").await;
    let mailer = service(&authority, "mailer").await;
    wait_for_second(now() + 1).await;

    let first =
        exchanged(&authority, &pair.access, &[("actor_token", &cart), ("scope", "read")]).await;
    let claims = claims_of(&first);
    assert_eq!(
        json!([claims["sub"], claims["scope"], claims["act"]]),
        json!(["alice", "read", {"sub": "token-cart"}])
    );
    assert!(claims["exp"].as_u64().unwrap() > claims_of(&pair.access)["exp"].as_u64().unwrap());
    assert_eq!([authority.outcome(&first).await, authority.outcome(&pair.access).await], [OK; 2]);

    let wider = authority.exchange(&first, &[("actor_token", &mailer), ("scope", "write")]);
    assert_eq!(wider.outcome().await, "400 invalid_scope");
    let second =
        exchanged(&authority, &first, &[("actor_token", &mailer), ("audience", "mail")]).await;
    assert_eq!(
        claims_of(&second)["act"],
        json!({"sub": "token-mailer", "act": {"sub": "token-cart"}})
    );
    assert_eq!(claims_of(&second)["aud"], "mail");

    authority.api("POST", "/authn/logout").token(&pair.access).await.success();
    assert_eq!(authority.outcome(&first).await, REVOKED);
    assert_eq!(authority.exchange(&second, &[("actor_token", &cart)]).outcome().await, BAD_REQUEST);
}

#[tokio::test]
async fn an_actor_must_be_authenticated_and_cannot_stretch_or_promote_a_token() {
    let keys =
        "profiles: {web: {max_ttl: 1m}}, entry_area: hall, areas: {hall: {to: [stock]}, stock: {}}";
    let authority = Authority::start(keys).await;
    let pair = session(&authority, "alice").await;
    let cart = service(&authority, "cart").await;
    let gate = authority.create_token(json!({"policies": ["gate"]})).await;
    let revoked = service(&authority, "old").await;
    authority.write("/v1/auth/token/revoke", json!({"token": revoked})).await;
    for actor in ["", "junk", &revoked, &gate, &pair.access, &pair.refresh] {
        assert_eq!(
            authority.exchange(&pair.access, &[("actor_token", actor)]).outcome().await,
            BAD_REQUEST
        );
    }
    let outside = token_for("worker");
    let elsewhere =
        authority.exchange(&pair.access, &[("actor_token", &outside), ("audience", "mail")]);
    assert_eq!(elsewhere.outcome().await, BAD_REQUEST);

    let mut held = exchanged(&authority, &pair.access, &[("actor_token", &outside)]).await;
    assert_eq!(authority.exchange(&held, &[("area", "stock")]).outcome().await, BAD_REQUEST);
    assert_eq!(authority.api("POST", "/authn/logout-all").token(&held).outcome().await, INVALID);
    for _ in 1..8 {
        held = exchanged(&authority, &held, &[("actor_token", &cart)]).await;
    }
    assert_eq!(claims_of(&held)["exp"], claims_of(&pair.refresh)["exp"]);
    assert_eq!(authority.exchange(&held, &[("actor_token", &cart)]).outcome().await, BAD_REQUEST);

    exchanged(&authority, &pair.access, &[("area", "stock")]).await;
    assert_eq!(authority.outcome(&held).await, REVOKED);
}

#[tokio::test]
async fn a_service_may_name_several_audiences_and_resources() {
    let authority = Authority::start("").await;
    let pair = session(&authority, "alice").await;
    let cart = service(&authority, "cart").await;
    let resource = ("resource", "https://stock.example/");
    let asked = [("actor_token", &*cart), ("audience", "mail"), ("audience", "print"), resource];
    let claims = claims_of(&exchanged(&authority, &pair.access, &asked).await);
    assert_eq!(claims["aud"], json!(["mail", "print", "https://stock.example/"]));
    let alone = exchanged(&authority, &token_for("alice"), &[resource]).await;
    assert_eq!(claims_of(&alone)["aud"], "orders");

    authority.as_root("POST", "/v1/jwt/roles/job").form(&[("audience", "a,b")]).await.success();
    assert_eq!(authority.read("/v1/jwt/roles/job").await["data"]["audience"], json!(["a", "b"]));
}

#[tokio::test]
async fn a_user_who_has_a_services_name_is_not_taken_for_it() {
    let authority = Authority::start("").await;
    let cart = service(&authority, "cart").await;
    let mailer = service(&authority, "mailer").await;
    let outsider = token_for("token-cart");
    let user = session(&authority, "token-cart").await.access;
    let open = session(&authority, "alice").await.access;
    for (actor, act) in [
        (&outsider, json!({"sub": "token-cart", "iss": ISSUER})),
        (&user, json!({"sub": "token-cart", "tenant": "main"})),
    ] {
        let held = exchanged(&authority, &open, &[("actor_token", actor)]).await;
        assert_eq!(claims_of(&held)["act"], act);
    }
    for (may_act, allowed) in [
        (json!({"sub": "token-cart"}), [true, false, false]),
        (json!({"sub": ["token-cart", "token-mailer"], "iss": AUTHORITY}), [true, true, false]),
        (json!({"sub": "token-cart", "iss": ISSUER}), [false, false, true]),
        (json!({"sub": "token-cart", "tenant": "acme"}), [false; 3]),
        (json!({"client_id": "token-cart"}), [false; 3]),
    ] {
        let pair = authority.log_in(json!({"sub": "alice", "claims": {"may_act": may_act}})).await;
        for (actor, allowed) in [&cart, &mailer, &outsider].into_iter().zip(allowed) {
            let outcome = authority.exchange(&pair.access, &[("actor_token", actor)]).outcome();
            assert_eq!(outcome.await, if allowed { OK } else { BAD_REQUEST }, "{may_act}");
        }
    }
}
