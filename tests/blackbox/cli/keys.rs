//! Tests `bailiff key`.

use crate::support::*;

#[tokio::test]
async fn a_rotation_keeps_the_old_key_unless_it_is_dropped() {
    let authority = Authority::start("").await;
    let access = authority.log_in(json!({"sub": "alice"})).await.access;
    let kid = text(&header_of(&access)["kid"]);
    let before = authority.cli_stdout("key list").await;
    assert_eq!(row(&before, "primary")[1..3], [&kid, "ES256"]);
    let after = authority.cli_stdout("key rotate").await;
    assert_eq!(
        [row(&after, "secondary")[1], row(&after, "primary")[1]],
        [&kid, row(&before, "next")[1]]
    );
    authority.assert_cli_fails("key rotate --drop-old", "add --yes").await;
    assert_eq!(authority.outcome(&access).await, OK);
    assert_eq!(authority.cli_json("key rotate --drop-old --yes").await["secondary"], Value::Null);
    authority.wait_for_outcome(&access, INVALID).await;
}

#[tokio::test]
async fn a_script_needs_yes_to_drop_a_secondary_key_even_if_it_cannot_list_the_keys() {
    let authority = Authority::start("").await;
    let rules = r#"path "keys/rotate" { capabilities = ["update"] }"#;
    let rotator = authority.token_with_policy("rotator", rules).await;
    let access = session(&authority, "alice").await.access;
    authority.cli_as(&rotator, "key rotate").await.success();
    for caller in [&rotator, &authority.root] {
        authority.cli_as(caller, "key rotate").await.assert_failed("add --yes");
    }
    assert_eq!(authority.outcome(&access).await, OK);
    authority.cli_as(&rotator, "key rotate --yes").await.success();
    authority.wait_for_outcome(&access, INVALID).await;
}

#[tokio::test]
async fn a_secondary_key_past_its_grace_is_dropped_without_a_question() {
    let profiles = "profiles: {web: {refresh_ttl: 1s}, mobile: {refresh_ttl: 1s}}";
    let authority = Authority::start(&format!("{profiles}, keys: {{grace: 1s}}")).await;
    authority.cli_stdout("key rotate").await;
    wait_for_second(now() + 2).await;
    authority.cli_stdout("key rotate").await;
}
