//! Tests `bailiff explain`.

use crate::support::*;

#[tokio::test]
async fn explain_agrees_with_the_gate() {
    let fixture =
        Fixture::new().await.with("trusted_proxies: [127.0.0.1]").file("revoked.txt", "t1\n");
    let fixture = fixture.warrants(&["{id: w, action: deny, match: {method: DELETE}}"]).with(
        "routes:
        - {path: /open, public: true, cidrs: [10.0.0.0/8]}
        - {path: /admin, scopes: [admin]}
        - {path: /orders/**}",
    );
    let gate = fixture.start().await;
    let tokens =
        [json!({}), json!({"jti": "t1"}), json!({"exp": 1}), json!({"bound_cidrs": "10.0.0.1"})];
    for token in tokens.map(token) {
        for (method, path, ip) in [
            ("GET", "/orders/new?x", "10.0.0.1"),
            ("GET", "/open", "192.0.2.1"),
            ("GET", "/open", "10.0.0.2"),
            ("GET", "/admin", "192.0.2.1"),
            ("GET", "/nowhere", "192.0.2.1"),
            ("DELETE", "/nowhere", "10.0.0.1"),
            ("GET", "/orders/../admin", "10.0.0.1"),
        ] {
            let decision = gate
                .explained_outcome(&token, &["--method", method, "--path", path, "--ip", ip])
                .await;
            let request = gate.request(method, path).token(&token).header("x-forwarded-for", ip);
            assert_eq!(decision, request.outcome().await, "{method} {path} from {ip}");
        }
    }
}

#[tokio::test]
async fn explain_names_the_warrant_and_changes_nothing() {
    let fixture = Fixture::new().await.warrants(&["{id: stolen, match: {subject: alice}}"]);
    let explained = token_for("alice");
    let used = token_for("alice");
    let report = fixture.explain(&format!("Authorization: Bearer {explained}\r\n"), &[]).await;
    assert_contains(&report, "warrant `stolen` (revoke, warrants.yaml:2)");
    assert!(!fixture.path("state").exists());

    let gate = fixture.start().await;
    assert_eq!(gate.explained_outcome(&explained, &[]).await, REVOKED);
    assert_eq!(gate.outcome(&used).await, REVOKED);
    gate.set_warrants(&[]).await;
    assert_eq!(gate.outcome(&explained).await, OK);
    assert_contains(&gate.explain(&used, &[]).await, "by warrant `stolen`");
    assert_eq!(gate.kill().explained_outcome(&used, &[]).await, REVOKED);
}
