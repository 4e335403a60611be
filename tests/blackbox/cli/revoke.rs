//! Tests `bailiff revoke`.

use crate::support::*;

#[tokio::test]
async fn one_jwt_is_revoked_by_itself_or_by_an_id() {
    let authority = Authority::start("").await;
    let [a, b, c, d, spared] = ["a", "b", "c", "d", "e"].map(|id| token(json!({"jti": id})));
    authority.cli_with_input("revoke", &format!("Authorization: Bearer {a}\n")).await.success();
    authority.cli_with_input("token revoke -", &b).await.success();
    authority.cli_stdout(&format!("revoke --issuer {ISSUER} --token-id c --expires 2h")).await;
    let id = authority.revocation_id(&d).await;
    authority.cli_stdout(&format!("revoke --revocation-id {id} --expires 2h")).await;
    for token in [a, b, c, d] {
        authority.wait_for_outcome(&token, REVOKED).await;
    }
    assert_eq!(authority.outcome(&spared).await, OK);
    authority.assert_cli_fails("revoke", "there is no token in standard input").await;
    authority.assert_cli_fails("revoke nonsense", "neither a JWT").await;
    authority
        .cli_with_input("revoke --issuer i --token-id c", "")
        .await
        .assert_usage_error("--expires");
}
