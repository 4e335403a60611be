//! Tests where the gate looks for a token, and which claims the token needs.

use crate::support::*;

#[tokio::test]
async fn a_good_token_reaches_the_upstream_with_its_identity() {
    let gate = Fixture::new().await.start().await;
    let token =
        token(json!({"tenant": "acme", "email": "a@corp.example", "scope": "a b", "area": "x"}));
    let reply = gate.get("/orders?page=2").token(&token).await;
    assert_eq!((reply.status, reply.text().as_str()), (200, "hello"));
    let seen = gate.upstream.last();
    assert_eq!(seen.uri, "/orders?page=2");
    assert_eq!(seen.header("x-auth-subject"), ["alice"]);
    assert_eq!(seen.header("x-auth-tenant"), ["acme"]);
    assert_eq!(seen.header("x-auth-email"), ["a@corp.example"]);
    assert_eq!(seen.header("x-auth-scopes"), ["a b"]);
    assert_eq!(seen.header("x-auth-area"), ["x"]);
}

#[tokio::test]
async fn refusals_are_json_with_a_bearer_challenge() {
    let gate = Fixture::new().await.start().await;
    let missing = gate.get("/").await;
    assert_eq!(missing.outcome(), "401 token_missing");
    assert_eq!(missing.header("content-type"), Some("application/json"));
    assert_eq!(missing.header("www-authenticate"), Some(r#"Bearer realm="bailiff""#));
    for (token, outcome) in [
        ("nonsense".into(), "401 token_malformed"),
        ("a.b.c".into(), "401 token_malformed"),
        ("a.b.c.d.e".into(), "401 token_malformed"),
        (Key::secret([7; 32]).token(json!({})), INVALID),
        (token(json!({"exp": now() - 600})), EXPIRED),
    ] {
        let reply = gate.get("/").token(&token).await;
        assert_eq!(reply.outcome(), outcome, "{token}");
        assert!(reply.json()["message"].is_string());
        assert_contains(reply.header("www-authenticate").unwrap(), r#"error="invalid_token""#);
    }
    assert!(gate.upstream.requests().is_empty());
}

#[tokio::test]
async fn claims_are_read_as_providers_write_them() {
    let gate = Fixture::new().await.start().await;
    for (changes, outcome) in [
        (json!({"aud": ["x", "orders"]}), OK),
        (json!({"aud": ["x"]}), INVALID),
        (json!({"aud": []}), INVALID),
        (json!({"aud": "x orders"}), INVALID),
        (json!({"aud": null, "client_id": "orders"}), INVALID),
        (json!({"exp": 4102444800.5}), OK),
        (json!({"exp": 1e300}), OK),
        (json!({"exp": -1}), EXPIRED),
        (json!({"exp": now() - 5}), OK),
        (json!({"exp": now() - 31}), EXPIRED),
        (json!({"nbf": now() + 5}), OK),
        (json!({"iat": now() + 5}), OK),
        (json!({"nbf": now() + 600}), INVALID),
        (json!({"iat": now() + 600}), INVALID),
        (json!({"nbf": "0"}), INVALID),
        (json!({"iat": null, "jti": null, "sub": null}), OK),
        (json!({"sub": 42}), OK),
        (json!({"cnf": {"jkt": "x"}}), INVALID),
    ] {
        assert_eq!(gate.outcome(&token(changes.clone())).await, outcome, "{changes}");
    }
    let quoted = gate.get("/").token(&token(json!({"exp": "4102444800"}))).await;
    assert_eq!(quoted.outcome(), INVALID);
    assert_contains(&quoted.text(), "`exp` is not a number");
}

#[tokio::test]
async fn a_claim_given_twice_or_a_critical_extension_is_refused() {
    let gate = Fixture::new().await.start().await;
    let key = Key::secret(SECRET);
    let twice = claims(json!({})).to_string().replacen('{', r#"{"sub":"root","#, 1);
    assert_eq!(gate.outcome(&key.sign(r#"{"alg":"HS256"}"#, &twice)).await, "401 token_malformed");
    let critical = key.token_with_header(json!({"crit": ["b64"], "b64": true}), json!({}));
    assert_eq!(gate.outcome(&critical).await, INVALID);
}

#[tokio::test]
async fn an_issuer_may_keep_its_claims_under_other_names() {
    let names = "claims: {audience: client_id, tenant: /org/id, email: upn, scopes: permissions}";
    let gate = Fixture::new().await.secret_issuer(names).start().await;
    let cognito = json!({
        "aud": null, "client_id": "orders", "org": {"id": 7}, "upn": "a@b.example",
        "permissions": ["read"], "scope": "ignored",
    });
    assert_eq!(gate.outcome(&token(cognito)).await, OK);
    let seen = gate.upstream.last();
    assert_eq!(seen.header("x-auth-tenant"), ["7"]);
    assert_eq!(seen.header("x-auth-email"), ["a@b.example"]);
    assert_eq!(seen.header("x-auth-scopes"), ["read"]);
    assert_eq!(gate.outcome(&token(json!({}))).await, INVALID);
}

#[tokio::test]
async fn the_issuer_is_matched_exactly_and_a_near_miss_is_explained() {
    let gate = Fixture::new().await.start().await;
    assert_eq!(gate.outcome(&token(json!({"iss": "https://idp.example/"}))).await, INVALID);
    let line = gate.wait_for_audit(json!({"event": "refusal"})).await;
    assert_contains(line["detail"].as_str().unwrap(), r#""https://idp.example/""#);
    assert_contains(line["detail"].as_str().unwrap(), r#""https://idp.example""#);
}

#[tokio::test]
async fn max_lifetime_counts_from_iat_and_needs_one() {
    let gate = Fixture::new().await.secret_issuer("max_lifetime: 1h").start().await;
    assert_eq!(gate.outcome(&token(json!({"iat": now() - 3000}))).await, OK);
    assert_eq!(gate.outcome(&token(json!({"iat": now() - 3700}))).await, EXPIRED);
    assert_eq!(gate.outcome(&token(json!({"iat": null}))).await, INVALID);
}

#[tokio::test]
async fn the_bearer_scheme_is_read_in_any_case() {
    let gate = Fixture::new().await.start().await;
    let token = token_for("alice");
    for (scheme, outcome) in
        [("bearer", OK), ("BEARER", OK), ("Bearer  ", OK), ("Basic", "401 token_missing")]
    {
        let request = gate.get("/").header("authorization", &format!("{scheme} {token}"));
        assert_eq!(request.outcome().await, outcome, "{scheme}");
    }
    let two = gate.get("/").token(&token).token(&token_for("bob"));
    assert_eq!(two.outcome().await, "401 token_malformed");
}

#[tokio::test]
async fn a_cookie_counts_only_when_the_config_names_it() {
    let mut gate = Fixture::new().await.start().await;
    let token = token_for("alice");
    let cookie = format!("a=1; tok={token}");
    assert_eq!(gate.get("/").header("cookie", &cookie).outcome().await, "401 token_missing");
    gate.reconfigure("tokens: {cookie: tok}").await;
    assert_eq!(gate.get("/").header("cookie", &cookie).outcome().await, OK);
    let other = gate.get("/").header("cookie", &format!("xtok={token}; tokx={token}"));
    assert_eq!(other.outcome().await, "401 token_missing");
    let both = gate.get("/").header("cookie", &cookie).token(&token_for("bob"));
    assert_eq!(both.outcome().await, OK);
    assert_eq!(gate.upstream.last().header("x-auth-subject"), ["bob"]);
}

#[tokio::test]
async fn cookies_split_by_http2_are_searched_and_joined() {
    let gate = Fixture::new().await.with("tokens: {cookie: tok}").start().await;
    let cookie = format!("tok={}", token_for("alice"));
    let request = gate.get("/").http2(true).header("cookie", "a=1").header("cookie", &cookie);
    assert_eq!(request.outcome().await, OK);
    assert_eq!(gate.upstream.last().header("cookie"), [format!("a=1; {cookie}")]);
}

#[tokio::test]
async fn a_token_with_hundreds_of_roles_passes() {
    let gate = Fixture::new().await.with("routes: [{path: /, claims: {roles: role-number-0699}}]");
    let gate = gate.start().await;
    let roles: Vec<_> = (0..700).map(|number| format!("role-number-{number:04}")).collect();
    let token = token(json!({"roles": roles}));
    assert!(token.len() > 16 << 10);
    for http2 in [false, true] {
        assert_eq!(gate.get("/").token(&token).http2(http2).outcome().await, OK);
    }
}

#[tokio::test]
async fn the_cache_serves_repeats_unless_it_is_off() {
    for (size, hits, misses, entries) in [(100, 2.0, 1.0, 1.0), (0, 0.0, 3.0, 0.0)] {
        let gate = Fixture::new().await.with(&format!("tokens: {{cache: {size}}}")).start().await;
        let token = token_for("alice");
        for _ in 0..3 {
            assert_eq!(gate.outcome(&token).await, OK);
        }
        assert_eq!(gate.metric("token_cache_hits_total").await, hits);
        assert_eq!(gate.metric("token_cache_misses_total").await, misses);
        assert_eq!(gate.metric("token_cache_entries").await, entries);
    }
}
