//! Tests that the files and the store of every earlier release still load.
//! `scripts/write-release-fixture` makes the folders in `tests/releases/`.

use std::fs;
use std::path::Path;

use crate::support::*;

#[tokio::test]
async fn the_files_and_store_of_every_release_load_with_nothing_lost() {
    let releases = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/releases");
    let folders: Vec<_> = releases.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!folders.is_empty());
    for folder in folders {
        let read = |name| fs::read(folder.join(name)).unwrap();
        let expected: Value = serde_json::from_slice(&read("expected.json")).unwrap();
        let fixture = Fixture::new().await;
        for name in
            ["secret.key", "warrants.yaml", "revoked.txt", "state/bailiff.db", "state/seal.key"]
        {
            fixture.save(name, read(name));
        }
        let config = String::from_utf8(read("bailiff.yaml")).unwrap();
        fixture.save("bailiff.yaml", config.replace("${UPSTREAM}", &fixture.upstream.url));
        assert_nothing_is_lost(
            &Authority::serve(fixture, text(&expected["root_token"])).await,
            &expected,
        )
        .await;
    }
}

async fn assert_nothing_is_lost(authority: &Authority, expected: &Value) {
    let outcomes = expected["verdicts"].as_object().unwrap();
    assert!(outcomes.contains_key(OK) && outcomes.contains_key(REVOKED));
    for (outcome, tokens) in outcomes {
        let tokens = tokens.as_array().unwrap();
        assert!(!tokens.is_empty(), "{outcome}");
        for token in tokens {
            assert_eq!(&authority.outcome(&text(token)).await, outcome, "{token}");
        }
    }
    let refreshed = authority.refresh(&text(&expected["refresh_token"])).await.success();
    assert_eq!(authority.outcome(&TokenPair::from_json(&refreshed).access).await, OK);
    let login = authority.api("POST", "/v1/auth/userpass/login/alice");
    let login = login.json(json!({"password": "a password"})).await.success();
    for reader in [&login["auth"]["client_token"], &expected["service_token"]] {
        let listed = authority.api("GET", "/v1/warrants").token(&text(reader)).await.success();
        assert_eq!(listed["warrants"][0]["id"], "by-api");
    }
    assert_eq!(authority.read("/v1/cubbyhole/note").await["data"]["text"], "kept");
    let role = authority.read("/v1/auth/token/roles/service").await;
    assert_eq!(role["data"]["allowed_policies"], json!(["reader"]));
}
