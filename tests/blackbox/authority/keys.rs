//! Tests the rotation of the authority's signing keys.

use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{DecodingKey, Validation};

use crate::support::*;

/// These sessions are so short that the keys may rotate every two seconds.
const BRIEF: &str = "profiles: {web: {refresh_ttl: 2s}, mobile: {refresh_ttl: 2s}}";

async fn published(authority: &Authority) -> Vec<Value> {
    let set = authority.api("GET", "/.well-known/jwks.json").await.success();
    set["keys"].as_array().unwrap().iter().map(|key| key["kid"].clone()).collect()
}

fn kid(pair: &TokenPair) -> Value {
    header_of(&pair.access)["kid"].clone()
}

async fn rotate(authority: &Authority) -> Value {
    authority.write("/v1/keys/rotate", json!({})).await
}

#[tokio::test]
async fn a_key_is_published_before_it_signs_and_verifies_until_the_cycle_after() {
    let authority = Authority::start("").await;
    let old = session(&authority, "alice").await;
    let idle = session(&authority, "bob").await;
    let before = published(&authority).await;
    assert_eq!(authority.api("POST", "/v1/keys/rotate").outcome().await, VAULT_DENIED);

    let keys = rotate(&authority).await;
    let new = refreshed(&authority, &old).await;
    assert_eq!(before, [kid(&old), kid(&new)]);
    assert_eq!([&keys["secondary"]["kid"], &keys["primary"]["kid"]], [&before[0], &before[1]]);
    assert_eq!(published(&authority).await, [kid(&new), keys["next"]["kid"].clone(), kid(&old)]);
    assert_eq!(authority.outcome(&old.access).await, OK);

    rotate(&authority).await;
    assert!(!published(&authority).await.contains(&kid(&old)));
    assert_eq!(authority.outcome(&old.access).await, INVALID);
    assert_eq!(authority.refresh(&idle.refresh).outcome().await, INVALID);
    assert_eq!(authority.outcome(&new.access).await, OK);
}

#[tokio::test]
async fn dropping_the_old_keys_stops_every_one_at_once() {
    let authority = Authority::start("").await;
    let older = session(&authority, "alice").await;
    rotate(&authority).await;
    let old = session(&authority, "alice").await;
    let before = published(&authority).await;
    let misspelt = authority.as_root("POST", "/v1/keys/rotate").json(json!({"dropOld": true}));
    assert_eq!(misspelt.outcome().await, "400 unknown parameters: dropOld");
    assert_eq!(
        [authority.outcome(&older.access).await, authority.outcome(&old.access).await],
        [OK; 2]
    );

    authority.write("/v1/keys/rotate", json!({"drop_old": true})).await;
    for pair in [older, old] {
        assert_eq!(authority.outcome(&pair.access).await, INVALID);
        assert_eq!(authority.refresh(&pair.refresh).outcome().await, INVALID);
    }
    let after = published(&authority).await;
    assert_eq!(after.len(), 2);
    assert!(after.iter().all(|kid| !before.contains(kid)), "{before:?} {after:?}");
    assert_eq!(authority.outcome(&session(&authority, "alice").await.access).await, OK);
}

#[tokio::test]
async fn the_secondary_stops_when_its_grace_ends() {
    let mut authority = Authority::start("").await;
    let old = session(&authority, "alice").await;
    authority.reconfigure(&Authority::section(&format!("{BRIEF}, keys: {{grace: 2s}}"))).await;
    assert_eq!(authority.outcome(&old.access).await, OK);
    rotate(&authority).await;
    authority.wait_for_outcome(&old.access, INVALID).await;
    assert_eq!(authority.refresh(&old.refresh).outcome().await, INVALID);
    assert!(!published(&authority).await.contains(&kid(&old)));
}

#[tokio::test]
async fn keys_cycle_on_schedule_each_to_the_one_that_was_announced() {
    let authority = Authority::start(&format!("{BRIEF}, keys: {{rotate_every: 2s}}")).await;
    let jwks = authority.api("GET", "/.well-known/jwks.json").await;
    assert_eq!(jwks.header("cache-control"), Some("public, max-age=1"));
    let mut next = jwks.json()["keys"][1]["kid"].clone();
    for _ in 0..2 {
        authority.wait_for_audit(json!({"event": "keys_rotated", "primary": next})).await;
        next = authority.read("/v1/keys").await["next"]["kid"].clone();
    }
}

#[tokio::test]
async fn every_algorithm_signs_tokens_that_its_published_key_verifies() {
    let mut authority = Authority::start("").await;
    for alg in ["ES384", "EdDSA", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256"] {
        let old = session(&authority, "alice").await;
        authority.reconfigure(&Authority::section(&format!("keys: {{alg: {alg}}}"))).await;
        wait_until("the next key", async || authority.read("/v1/keys").await["next"]["alg"] == alg)
            .await;
        rotate(&authority).await;
        let new = refreshed(&authority, &old).await;
        assert_eq!(header_of(&new.access)["alg"], alg);
        assert_eq!(authority.outcome(&new.access).await, OK);

        let jwks = authority.api("GET", "/.well-known/jwks.json").await;
        assert_not_contains(&jwks.text(), "\"d\"");
        let set: JwkSet = serde_json::from_value(jwks.json()).unwrap();
        let key = DecodingKey::from_jwk(set.find(&text(&kid(&new))).unwrap()).unwrap();
        let mut validation = Validation::new(alg.parse().unwrap());
        validation.set_audience(&["orders"]);
        jsonwebtoken::decode::<Value>(&new.access, &key, &validation).unwrap();
    }
}

#[tokio::test]
async fn a_schedule_that_would_cut_off_refresh_tokens_is_a_config_error() {
    let fixture = async |keys| Fixture::new().await.authority(keys);
    for keys in ["keys: {rotate_every: 13d}", "keys: {grace: 1h}"] {
        let errors = fixture(keys).await.validation_errors().await;
        assert_contains(&errors, "would cut off live refresh tokens");
        assert_contains(&errors, "`mobile`");
    }
    assert_contains(&fixture("keys: {alg: HS256}").await.validation_errors().await, "write ES256");
    for keys in [
        "keys: {rotate_every: 14d}",
        "keys: {rotate_every: never}",
        "keys: {rotate_every: 12h}, login: {token_lifetime: 12h}",
    ] {
        fixture(keys).await.expect_valid().await;
    }
}
