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

#[tokio::test]
async fn a_token_is_revoked_by_its_accessor_and_its_logins_only_on_request() {
    let authority = Authority::start("").await;
    let rules = r#"path "tokens" { capabilities = ["create", "update"] }"#;
    for (flags, outcome) in [("", OK), ("--with-logins", REVOKED)] {
        let service = authority.token_with_policy("login", rules).await;
        let login = authority.api("POST", "/tokens").token(&service).json(json!({"sub": "alice"}));
        let alice = TokenPair::from_json(&login.await.success());
        let found = authority.cli_with_input("token lookup - --json", &service).await.json();
        let line = format!("revoke --accessor {} {flags}", text(&found["accessor"]));
        let output = authority.cli_with_input(&line, "").await;
        assert_eq!(output.stderr.contains("warning: "), outcome == OK, "{output:?}");
        assert_eq!(output.success() == "Revoked.\n", outcome == REVOKED);
        assert_eq!(lookup_self(&authority, &service).await, VAULT_DENIED);
        assert_eq!(authority.outcome(&alice.access).await, outcome);
        if outcome == OK {
            // The warning's advice works although the token itself has ended.
            assert_eq!(authority.cli_stdout(&format!("{line} --with-logins")).await, "Revoked.\n");
            assert_eq!(authority.outcome(&alice.access).await, REVOKED);
        }
    }
    authority.assert_cli_fails("revoke --accessor mistyped", "accessor").await;
    let both = authority.cli_with_input("revoke --accessor a s.token", "").await;
    both.assert_usage_error("cannot be used with");
}

#[tokio::test]
async fn a_revocation_that_the_authority_warns_of_does_not_read_as_revoked() {
    let authority = Authority::start("").await;
    let line = format!("revoke --issuer {ISSUER}/ --token-id a --expires 2h");
    let output = authority.cli_with_input(&line, "").await;
    assert_contains(&output.stderr, "is not exactly");
    assert_not_contains(&output.success(), "Revoked");
    assert_contains(&text(&authority.cli_json(&line).await["warnings"][0]), "is not exactly");
}
