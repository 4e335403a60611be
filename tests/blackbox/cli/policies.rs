//! Tests `bailiff policy`.

use crate::support::*;

#[tokio::test]
async fn a_policy_is_written_read_applied_and_deleted() {
    let authority = Authority::start("").await;
    let rules = "path \"warrants/*\" {\n\tcapabilities = [\"read\", \"update\"]\n}\n";
    authority.cli_with_input("policy write on-call -", rules).await.success();
    assert_eq!(authority.cli_stdout("policy read on-call").await, rules.replace('\t', "    "));
    assert_eq!(authority.cli_json("policy read on-call").await["policy"], rules);
    assert_contains(&authority.cli_stdout("policy list").await, "on-call\n");
    authority
        .cli_with_input("policy write bad -", "path {")
        .await
        .assert_failed("the policy is not valid HCL: line 1, column 7");

    let token = authority.create_token(json!({"policies": ["on-call"]})).await;
    let own =
        authority.cli_as(&token, "token capabilities /v1/warrants/w keys --json").await.json();
    assert_eq!(own, json!({"warrants/w": ["read", "update"], "keys": ["deny"]}));
    authority.cli_stdout("policy delete on-call").await;
    let after = authority.cli_with_input("token capabilities warrants/w --token -", &token).await;
    assert_eq!(row(&after.success(), "warrants/w")[1], "deny");
    for verb in ["read", "delete"] {
        authority
            .assert_cli_fails(&format!("policy {verb} on-call"), "there is no policy `on-call`")
            .await;
    }
}
