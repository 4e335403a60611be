//! Tests senders whose name or keys are not those of the tokens that they speak for.

use super::*;

const ORG: &str = "https://org.example";

/// Returns the `authority` keys for the one transmitter with these config keys.
fn receivers(keys: &str) -> String {
    format!("receivers: {{audiences: [shop], transmitters: [{{{keys}}}]}}")
}

/// Returns a fixture that trusts two issuers, and a transmitter whose `key` is in `org.json`.
async fn fixture(key: &Key, transmitter: &str) -> Fixture {
    let keys = "audiences: orders, keys: {primary: {file: secret.key, alg: HS256}}";
    let issuers = format!(
        "issuers: [{{issuer: ['{ISSUER}', alias], {keys}}}, {{issuer: '{OTHER}', {keys}}}]"
    );
    let fixture = Fixture::new().await.with(&issuers).file("org.json", jwks(&[key]));
    fixture.authority(&receivers(transmitter))
}

fn org_keys(more: &str) -> String {
    format!("issuer: '{ORG}', jwks_file: org.json, speaks_for: ['{ISSUER}'], {more}")
}

/// Signs an event in the shape that Okta documents.
fn session_ended(key: &Key, sender: &str, sub: &str) -> String {
    let payload = json!({
        "subject": {"user": {"format": "iss_sub", "iss": sender, "sub": sub}},
        "reason_admin": {"en": "Signed out"},
        "event_timestamp": now() * 1000,
    });
    let events = json!({format!("{CAEP}/session-revoked"): payload});
    let claims = json!({"iss": sender, "aud": "shop", "sub": null, "exp": null, "events": events});
    key.token_with_header(json!({"typ": "secevent+jwt"}), claims)
}

#[tokio::test]
async fn a_transmitter_ends_its_user_by_the_subject_claim_at_the_issuers_it_speaks_for() {
    let key = Key::named("org");
    let authority = Authority::init(fixture(&key, &org_keys("subject_claim: uid")).await).await;
    let named = login(&authority, json!({"uid": "00u1"})).await;
    let by_alias = login(&authority, json!({"iss": "alias", "uid": "00u1"})).await;
    let namesake = login(&authority, json!({"sub": "00u1", "uid": "00u2"})).await;
    let elsewhere = login(&authority, json!({"iss": OTHER, "uid": "00u1"})).await;
    let local = authority.log_in(json!({"sub": "00u1", "claims": {"uid": "00u1"}})).await;

    let wrong_keys =
        [session_ended(&Key::secret(SECRET), ORG, "00u1"), session_ended(&key, ISSUER, "00u1")];
    for signal in wrong_keys {
        assert_eq!(push(&authority, signal).await, (400, "invalid_key".into()));
    }
    assert_outcomes(&authority, &[(&named, OK)]).await;

    assert_eq!(push(&authority, session_ended(&key, ORG, "00u1")).await.0, 202);
    let outcomes = [(&named, REVOKED), (&by_alias, REVOKED), (&namesake, OK), (&elsewhere, OK)];
    assert_outcomes(&authority, &outcomes).await;
    assert_eq!(authority.outcome(&local.access).await, OK);
}

#[tokio::test]
async fn a_transmitters_keys_verify_no_access_token_and_reload() {
    let old = Key::named("old");
    let new = Key::named("new");
    let authority = Authority::init(fixture(&old, &org_keys("")).await).await;
    for issuer in [ORG, ISSUER] {
        let access = old.token(json!({"iss": issuer}));
        assert_eq!(authority.outcome(&access).await, INVALID);
        assert_eq!(authority.exchange(&access, &[]).outcome().await, BAD_REQUEST);
    }
    let alice = login(&authority, json!({})).await;
    authority.reload("keys", "org.json", jwks(&[&new])).await;
    assert_eq!(push(&authority, session_ended(&old, ORG, "alice")).await.0, 400);
    assert_eq!(push(&authority, session_ended(&new, ORG, "alice")).await.0, 202);
    assert_outcomes(&authority, &[(&alice, REVOKED)]).await;
}

#[tokio::test]
async fn keys_are_discovered_and_their_absence_holds_up_only_the_signal() {
    let key = Key::named("org");
    for (sub, document) in [
        ("ssf", "/.well-known/ssf-configuration/org"),
        ("risc", "/.well-known/risc-configuration/org"),
        ("openid", "/org/.well-known/openid-configuration"),
    ] {
        let provider = MockProvider::start(Transport::Plain).await;
        let name = format!("{}/org", provider.url);
        let keys = format!("issuer: '{name}', speaks_for: ['{ISSUER}']");
        // This waits for readiness, while the provider has no keys to give.
        let authority = Authority::init(fixture(&key, &keys).await).await;
        let named = login(&authority, json!({"sub": sub})).await;
        let signal = session_ended(&key, &format!("{name}/"), sub);
        assert_eq!(push(&authority, signal.clone()).await.0, 503);

        provider.publish(&[&key]);
        provider.page(
            document,
            200,
            &[],
            json!({"issuer": format!("{name}/"), "jwks_uri": "/jwks"}),
        );
        wait_until("the keys", async || push(&authority, signal.clone()).await.0 == 202).await;
        assert_outcomes(&authority, &[(&named, REVOKED)]).await;
    }
}

#[tokio::test]
async fn an_issuer_that_is_also_a_transmitter_speaks_as_the_one_whose_keys_signed() {
    let key = Key::named("org");
    let keys = format!("issuer: '{OTHER}', jwks_file: org.json, speaks_for: ['{ISSUER}']");
    let authority = Authority::init(fixture(&key, &keys).await).await;
    for (sub, key, outcomes) in
        [("a", &key, [REVOKED, OK]), ("b", &Key::secret(SECRET), [OK, REVOKED])]
    {
        let spoken_for = login(&authority, json!({"sub": sub})).await;
        let own = login(&authority, json!({"iss": OTHER, "sub": sub})).await;
        assert_eq!(push(&authority, session_ended(key, OTHER, sub)).await.0, 202);
        assert_outcomes(&authority, &[(&spoken_for, outcomes[0]), (&own, outcomes[1])]).await;
    }
}

#[tokio::test]
async fn a_transmitter_can_speak_for_an_issuer_that_only_a_jwt_login_knows() {
    let key = Key::named("org");
    let login_key = Key::named("login");
    let provider = MockProvider::start(Transport::Plain).await;
    provider.publish(&[&login_key]);
    let keys =
        format!("issuer: '{ORG}', jwks_file: org.json, speaks_for: [ci], subject_claim: uid");
    let fixture = fixture(&key, &keys).await;
    assert_contains(&fixture.expect_valid().await.stderr, "`speaks_for` names `ci`");
    let authority = Authority::init(fixture).await;
    authority.write("/v1/sys/auth/jwt", json!({"type": "jwt"})).await;
    let config = json!({"jwks_url": format!("{}/jwks", provider.url), "bound_issuer": "ci"});
    authority.write("/v1/auth/jwt/config", config).await;
    let mut role = json!({"role_type": "jwt", "user_claim": "sub", "bound_audiences": ["orders"]});
    authority.write("/v1/auth/jwt/role/service", role.clone()).await;
    role["token_type"] = "batch".into();
    authority.write("/v1/auth/jwt/role/batch", role).await;
    let log_in = async |role: &str, uid: &str| {
        let jwt = login_key.token(json!({"iss": "ci", "sub": format!("job-{uid}"), "uid": uid}));
        let body = json!({"role": role, "jwt": jwt});
        text(&authority.write("/v1/auth/jwt/login", body).await["auth"]["client_token"])
    };
    let named = [log_in("service", "1").await, log_in("batch", "1").await];
    let other = log_in("service", "2").await;
    assert_eq!(push(&authority, session_ended(&key, ORG, "1")).await.0, 202);
    for token in named {
        assert_eq!(lookup_self(&authority, &token).await, VAULT_DENIED);
        assert_ne!(authority.outcome(&token).await, OK);
    }
    assert_eq!(lookup_self(&authority, &other).await, OK);
}

#[tokio::test]
async fn googles_events_end_their_user_though_their_iss_has_a_final_slash() {
    let authority = start("").await;
    let bystander = login(&authority, json!({"sub": "bob", "email": "a@corp.example"})).await;
    let slashed = format!("{ISSUER}/");
    for (name, format) in [("sessions-revoked", "iss-sub"), ("account-disabled", "id_token_claims")]
    {
        let named = login(&authority, json!({"sub": name})).await;
        let subject =
            json!({"subject_type": format, "iss": slashed, "sub": name, "email": "a@corp.example"});
        let events = json!({format!("{RISC}/{name}"): {"subject": subject, "reason": "hijacking"}});
        assert_eq!(
            push(&authority, event("", json!({"iss": slashed, "events": events}))).await.0,
            202
        );
        assert_outcomes(&authority, &[(&named, REVOKED), (&bystander, OK)]).await;
    }
    assert_eq!(authority.outcome(&token(json!({"iss": slashed, "sub": "bob"}))).await, INVALID);
}

#[tokio::test]
async fn two_issuers_that_differ_by_a_final_slash_each_speak_for_themselves() {
    let keys = "audiences: orders, keys: {primary: {file: secret.key, alg: HS256}}";
    let slashed = format!("{ISSUER}/");
    let issuers =
        format!("issuers: [{{issuer: '{ISSUER}', {keys}}}, {{issuer: '{slashed}', {keys}}}]");
    let authority = Authority::init(Fixture::new().await.with(&issuers).authority("")).await;
    let plain = login(&authority, json!({})).await;
    let other = login(&authority, json!({"iss": slashed})).await;
    assert_eq!(
        log_out(&authority, &logout_token(json!({"iss": slashed, "aud": "orders"}))).await,
        OK
    );
    assert_outcomes(&authority, &[(&other, REVOKED), (&plain, OK)]).await;
}

#[tokio::test]
async fn a_mistake_in_a_transmitter_is_named() {
    let key = Key::named("org");
    for (keys, cause) in [
        (format!("issuer: '{ORG}', jwks_file: org.json"), "`speaks_for` is missing"),
        (format!("issuer: '{ORG}', speaks_for: []"), "the list is empty"),
        (format!("issuer: '{ORG}', speaks_for: '{AUTHORITY}'"), "the authority itself"),
        ("issuer: org, speaks_for: alias".into(), "can't be discovered"),
        ("issuer: org, speaks_for: alias, jwks_file: gone.json".into(), "gone.json"),
        ("issuer: 'http://org.example', speaks_for: alias".into(), "allow_http"),
        (org_keys("jwks_url: 'https://org.example/keys'"), "only one of"),
        (org_keys("subject: uid"), "did you mean `subject_claim`"),
        (format!("{}}}, {{issuer: '{ORG}/', speaks_for: alias", org_keys("")), "listed twice"),
    ] {
        assert_contains(&fixture(&key, &keys).await.validation_errors().await, cause);
    }
}
