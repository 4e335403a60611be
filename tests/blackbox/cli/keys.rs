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
