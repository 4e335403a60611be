//! Tests keys that the gate fetches from `jwks_url` or finds by discovery.

use futures_util::future::join_all;

use crate::support::*;

const DISCOVERY: &str = "/.well-known/openid-configuration";

async fn provider_of(key: &Key) -> MockProvider {
    let provider = MockProvider::start(Transport::Plain).await;
    provider.publish(&[key]);
    provider
}

async fn fetching_from(provider: &MockProvider, options: &str) -> Fixture {
    Fixture::new().await.issuer(&format!("jwks_url: '{}/jwks', {options}", provider.url))
}

async fn discovering(issuer: &str) -> Fixture {
    Fixture::new().await.with(&format!("issuers: [{{issuer: '{issuer}', audiences: orders}}]"))
}

async fn ready(fixture: Fixture) -> Gate {
    let gate = fixture.start().await;
    gate.wait_until_ready().await;
    gate
}

async fn fetch_error(fixture: &Fixture) -> String {
    let output = fixture.run(&["validate", "--fetch-keys"]).await;
    assert_eq!(output.code, Some(1), "{output:?}");
    output.stderr
}

#[tokio::test]
async fn discovery_works_for_issuers_with_a_path_or_a_final_slash() {
    let key = Key::named("k");
    for (suffix, document) in [
        ("", DISCOVERY),
        ("/", DISCOVERY),
        ("/realms/shop", "/realms/shop/.well-known/openid-configuration"),
        ("/oauth", "/.well-known/oauth-authorization-server/oauth"),
    ] {
        let provider = provider_of(&key).await;
        let issuer = format!("{}{suffix}", provider.url);
        let jwks_uri = format!("{}/jwks", provider.url);
        provider.page(document, 200, &[], json!({"issuer": issuer, "jwks_uri": jwks_uri}));
        let gate = ready(discovering(&issuer).await).await;
        let token = key.token(json!({"iss": issuer}));
        assert_eq!(gate.outcome(&token).await, OK, "{issuer}");
        assert_eq!(gate.explained_outcome(&token, &[]).await, OK, "{issuer}");
    }
}

#[tokio::test]
async fn a_discovery_document_must_name_its_issuer_and_its_keys() {
    let provider = provider_of(&Key::named("k")).await;
    let fixture = discovering(&provider.url).await;
    let file_url = format!("file://{}", fixture.path("secret.key").display());
    for (document, cause) in [
        (json!({"issuer": "other", "jwks_uri": "/jwks"}), "names the issuer \"other\""),
        (json!({"issuer": provider.url}), "no `jwks_uri`"),
        (json!({"issuer": provider.url, "jwks_uri": file_url}), "HTTPS"),
    ] {
        provider.page(DISCOVERY, 200, &[], document);
        assert_contains(&fetch_error(&fixture).await, cause);
    }
    assert_eq!(provider.fetches(), 0);
}

#[tokio::test]
async fn plain_http_is_for_loopback_or_hosts_allowed_by_name() {
    // Without `--fetch-keys`, `validate` connects to nothing.
    let fixture = async |options| {
        Fixture::new().await.issuer(&format!("jwks_url: 'http://idp.example/jwks', {options}"))
    };
    assert_contains(&fixture("").await.validation_errors().await, "allow_http: [idp.example]");
    assert_contains(
        &fixture("allow_http: [other.example]").await.validation_errors().await,
        "HTTPS",
    );
    assert_contains(&discovering("http://idp.example").await.validation_errors().await, "HTTPS");
    fixture("allow_http: [idp.example]").await.expect_valid().await;
}

#[tokio::test]
async fn a_private_ca_and_a_rotating_bearer_token_are_used() {
    let certificate = Certificate::for_loopback();
    let key = Key::named("k");
    let next = Key::named("next");
    let provider = MockProvider::start(Transport::Tls(&certificate, &[])).await;
    provider.publish(&[&key]);
    assert_contains(&fetch_error(&fetching_from(&provider, "").await).await, "certificate");

    let fixture = fetching_from(&provider, "ca_file: ca.pem, bearer_token_file: bearer").await;
    let gate = ready(fixture.file("ca.pem", &certificate.pem).file("bearer", "first\n")).await;
    assert_eq!(gate.outcome(&key.token(json!({}))).await, OK);
    assert_eq!(provider.last().header("authorization"), ["Bearer first"]);
    gate.save("bearer", "second\n");
    provider.publish(&[&next]);
    assert_eq!(gate.outcome(&next.token(json!({}))).await, OK);
    assert_eq!(provider.last().header("authorization"), ["Bearer second"]);
}

#[tokio::test]
async fn a_new_kid_causes_one_shared_refetch_and_further_ones_are_rate_limited() {
    let old = Key::named("old");
    let new = Key::named("new");
    let provider = provider_of(&old).await;
    let gate = ready(fetching_from(&provider, "jwks_refresh: {min: 1h}").await).await;
    let cached = old.token(json!({}));
    assert_eq!(gate.outcome(&cached).await, OK);

    provider.publish(&[&new]);
    let tokens = [(); 20].map(|()| new.token(json!({})));
    assert_eq!(join_all(tokens.iter().map(|token| gate.outcome(token))).await, [OK; 20]);
    assert_eq!(gate.outcome(&cached).await, INVALID);
    for number in 0..20 {
        assert_eq!(gate.outcome(&Key::named(&number.to_string()).token(json!({}))).await, INVALID);
    }
    assert_eq!(provider.fetches(), 2);
}

#[tokio::test]
async fn cache_control_sets_the_refresh_within_bounds() {
    let key = Key::named("k");
    let start = async |cache_control, bounds| {
        let provider = MockProvider::start(Transport::Plain).await;
        provider.page("/jwks", 200, &[("cache-control", cache_control)], jwks(&[&key]));
        (
            ready(fetching_from(&provider, &format!("jwks_refresh: {{{bounds}}}")).await).await,
            provider,
        )
    };
    let slow = [start("max-age=3600", "min: 100ms").await, start("max-age=1", "min: 1h").await];
    let fast =
        [start("public, max-age=1", "min: 100ms").await, start("max-age=3600", "max: 1s").await];
    for (_, provider) in &fast {
        wait_until("refreshes", async || provider.fetches() >= 3).await;
    }
    assert_eq!(slow.each_ref().map(|(_, provider)| provider.fetches()), [1, 1]);

    let (gate, provider) = &fast[0];
    provider.publish(&[&Key::named("next")]);
    gate.wait_for_outcome(&key.token(json!({})), INVALID).await;
}

#[tokio::test]
async fn with_the_provider_down_at_start_it_is_not_ready_and_keeps_trying() {
    let key = Key::named("k");
    let provider = MockProvider::start(Transport::Plain).await;
    provider.page("/jwks", 503, &[], "");
    let gate = fetching_from(&provider, "").await.start().await;
    let token = key.token(json!({}));
    wait_until("retries", async || provider.fetches() >= 3).await;
    assert_eq!(gate.ops("/readyz").await.status, 503);
    assert_eq!(gate.ops("/healthz").await.status, 200);
    assert_eq!(gate.outcome(&token).await, "503 state_unavailable");
    provider.publish(&[&key]);
    gate.wait_until_ready().await;
    assert_eq!(gate.outcome(&token).await, OK);
}

#[tokio::test]
async fn the_last_good_keys_outlast_any_bad_answer() {
    let key = Key::named("k");
    let provider = provider_of(&key).await;
    let gate =
        ready(fetching_from(&provider, "jwks_refresh: {max: 100ms}").await.memory_cap(256)).await;
    for (status, body, cause) in [
        (500, String::new(), "500"),
        (200, "<html>".into(), "not valid JSON"),
        (503, jwks(&[]), "503"),
        (200, r#"{"keys": ["#.into(), "EOF while parsing"),
        (200, r#"{"error": "busy"}"#.into(), "no `keys` list"),
        (200, "[]".into(), "no usable key"),
        (200, jwks(&[&Key::named("next")]) + &" ".repeat(1 << 20), "limit of 1 MiB"),
    ] {
        provider.page("/jwks", status, &[], body);
        gate.wait_for_log(cause).await;
        assert_eq!(gate.outcome(&key.token(json!({}))).await, OK, "{cause}");
        assert_eq!(gate.ops("/readyz").await.status, 200);
    }
    gate.wait_until_reload_fails("keys").await;
    provider.publish(&[&key]);
    gate.wait_until_reload_recovers("keys").await;
}

#[tokio::test]
async fn a_set_with_no_usable_key_withdraws_the_old_keys_until_keys_come_back() {
    let key = Key::named("k");
    let secret = Key::secret(SECRET);
    let provider = provider_of(&key).await;
    let issuer = &provider.url;
    provider.page(DISCOVERY, 200, &[], json!({"issuer": issuer, "jwks_uri": "/jwks"}));
    let token = key.token(json!({"iss": issuer}));
    let keys_held = format!(r#"keys{{issuer="{issuer}"}}"#);
    for (source, set) in
        [(format!("jwks_url: '{issuer}/jwks'"), jwks(&[])), (String::new(), jwks(&[&secret]))]
    {
        let entry = format!("issuer: '{issuer}', audiences: orders, jwks_refresh: {{max: 100ms}}");
        let gate = Fixture::new().await.with(&format!("issuers: [{{{entry}, {source}}}]"));
        let gate = gate.start().await;
        gate.wait_for_outcome(&token, OK).await;
        let events = gate.get("/events").token(&token).open().await;

        provider.page("/jwks", 200, &[], set);
        gate.wait_for_audit(json!({"source": "keys", "result": "applied", "entries": 0})).await;
        gate.wait_for_log("all of its tokens are refused").await;
        assert_eq!(gate.outcome(&token).await, INVALID);
        assert_eq!(gate.outcome(&secret.token(json!({"iss": issuer}))).await, INVALID);
        assert_body_aborted(events.into_body()).await;
        assert_eq!(gate.ops("/readyz").await.status, 200);
        assert_eq!(gate.metric(&keys_held).await, 0.0);
        assert_eq!(gate.metric(r#"reload_failing{source="keys"}"#).await, 0.0);

        provider.publish(&[&key]);
        gate.wait_for_metric(&keys_held, 1.0).await;
        assert_eq!(gate.outcome(&token).await, OK);
    }
}

#[tokio::test]
async fn a_provider_that_has_never_given_a_usable_key_keeps_the_gate_unready() {
    let key = Key::named("k");
    let provider = MockProvider::start(Transport::Plain).await;
    provider.publish(&[&Key::secret(SECRET)]);
    let fixture = fetching_from(&provider, "").await;
    assert_contains(&fetch_error(&fixture).await, "never taken from a URL");
    provider.publish(&[]);
    assert_contains(&fetch_error(&fixture).await, "no usable key");

    let gate = fixture.start().await;
    gate.wait_until_reload_fails("keys").await;
    assert_eq!(gate.ops("/readyz").await.status, 503);
    assert_eq!(gate.outcome(&key.token(json!({}))).await, "503 state_unavailable");
    provider.publish(&[&key]);
    gate.wait_until_ready().await;
}

#[tokio::test]
async fn a_login_mount_stops_trusting_a_withdrawn_key() {
    let key = Key::named("k");
    let provider = provider_of(&key).await;
    let authority = Authority::start("").await;
    let role = json!({"role_type": "jwt", "user_claim": "sub", "bound_audiences": ["orders"]});
    authority.write("/v1/sys/auth/jwt", json!({"type": "jwt"})).await;
    authority
        .write("/v1/auth/jwt/config", json!({"jwks_url": format!("{}/jwks", provider.url)}))
        .await;
    authority.write("/v1/auth/jwt/role/ci", role).await;
    let log_in = async |key: &Key| {
        let body = json!({"role": "ci", "jwt": key.token(json!({}))});
        authority.api("POST", "/v1/auth/jwt/login").json(body).await.status
    };
    assert_eq!(log_in(&key).await, 200);
    provider.publish(&[]);
    // An unknown key makes the authority fetch the set again.
    assert_eq!(log_in(&Key::named("unknown")).await, 400);
    assert_eq!(log_in(&key).await, 400);
}

#[tokio::test]
async fn a_provider_that_hangs_holds_up_nothing_for_good() {
    let key = Key::named("k");
    let next = Key::named("next");
    let provider = provider_of(&key).await;
    let gate = ready(fetching_from(&provider, "").await).await;
    provider.hang("/jwks");
    assert_eq!(gate.outcome(&next.token(json!({}))).await, INVALID);
    assert_eq!(gate.outcome(&key.token(json!({}))).await, OK);
    provider.publish(&[&next]);
    gate.wait_for_metric(r#"reloads_total{source="keys"}"#, 2.0).await;
    assert_eq!(gate.outcome(&next.token(json!({}))).await, OK);
}

#[tokio::test]
async fn a_few_redirects_are_followed_and_the_bearer_token_stays_behind() {
    let key = Key::named("k");
    let first = MockProvider::start(Transport::Plain).await;
    let second = provider_of(&key).await;
    let fixture =
        fetching_from(&first, "bearer_token_file: bearer").await.file("bearer", "private");
    first.page("/jwks", 302, &[("location", &format!("{}/jwks", second.url))], "");
    assert_eq!(fixture.explained_outcome(&key.token(json!({})), &[]).await, OK);
    assert!(second.last().header("authorization").is_empty());
    first.page("/jwks", 302, &[("location", "/jwks")], "");
    assert_contains(&fetch_error(&fixture).await, "redirects");
}

#[tokio::test]
async fn a_config_that_moves_to_a_dead_url_leaves_the_old_keys_in_force() {
    let key = Key::named("k");
    let next = Key::named("next");
    let old = provider_of(&key).await;
    let new = MockProvider::start(Transport::Plain).await;
    let mut gate = ready(fetching_from(&old, "").await).await;
    gate.set(&format!(
        "issuers: [{{issuer: '{ISSUER}', audiences: orders, jwks_url: '{}/jwks'}}]",
        new.url
    ));
    gate.wait_until_reload_fails("config").await;
    assert_eq!(gate.outcome(&key.token(json!({}))).await, OK);
    new.publish(&[&next]);
    gate.wait_for_outcome(&next.token(json!({})), OK).await;
    assert_eq!(gate.outcome(&key.token(json!({}))).await, INVALID);
}

#[tokio::test]
async fn discovery_follows_keys_that_move_and_is_not_missed_while_it_fails() {
    let old = Key::named("old");
    let moved = Key::named("moved");
    let next = Key::named("next");
    let provider = provider_of(&old).await;
    let issuer = &provider.url;
    provider.page(DISCOVERY, 200, &[], json!({"issuer": issuer, "jwks_uri": "/jwks"}));
    let entry = format!("{{issuer: '{issuer}', audiences: orders, jwks_refresh: {{min: 1s}}}}");
    let gate = ready(Fixture::new().await.with(&format!("issuers: [{entry}]"))).await;
    let token = |key: &Key| key.token(json!({"iss": issuer}));

    provider.page("/moved", 200, &[], jwks(&[&moved]));
    provider.page(DISCOVERY, 200, &[], json!({"issuer": issuer, "jwks_uri": "/moved"}));
    gate.wait_for_outcome(&token(&moved), OK).await;
    assert_eq!(gate.outcome(&token(&old)).await, INVALID);

    provider.page(DISCOVERY, 503, &[], "");
    provider.page("/moved", 200, &[], jwks(&[&next]));
    gate.wait_for_outcome(&token(&next), OK).await;
    provider.hang(DISCOVERY);
    provider.page("/moved", 200, &[], jwks(&[&old]));
    gate.wait_for_outcome(&token(&old), OK).await;
}
