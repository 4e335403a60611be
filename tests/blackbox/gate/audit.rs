//! Tests the gate's audit log.

use crate::support::*;

#[tokio::test]
async fn a_reload_an_interception_and_each_refusal_leave_an_audit_line() {
    let gate = Fixture::new().await.start().await;
    let token = token(json!({"jti": "t1"}));
    gate.set_warrants(&["{id: stolen, reason: on Monday, match: {subject: alice}}"]).await;
    gate.wait_for_audit(
        json!({"event": "reload", "source": "warrants", "result": "applied", "entries": 1}),
    )
    .await;
    let first = gate.request("POST", "/orders?secret=1").token(&token).await;
    let second = gate.get("/").token(&token).header("x-request-id", "trace-7").await;
    assert_eq!(second.header("x-request-id"), Some("trace-7"));
    gate.wait_for_audit(
        json!({"event": "refusal", "request_id": "trace-7", "reason": "token_revoked"}),
    )
    .await;

    let id = first.header("x-request-id");
    let about = json!({
        "request_id": id, "client": "127.0.0.1", "method": "POST", "path": "/orders",
        "issuer": ISSUER, "subject": "alice", "token_id": "t1", "warrant": "stolen",
        "warrant_reason": "on Monday", "revocation_id": gate.revocation_id(&token).await,
    });
    let lines = gate.audit_lines(&about);
    assert_eq!(
        Vec::from_iter(lines.iter().map(|line| &line["event"])),
        ["interception", "refusal"]
    );
    assert_eq!(lines[1]["status"], 403);
    assert!(lines[1]["time"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok());
    assert_eq!(gate.audit_lines(&json!({"event": "interception"})).len(), 1);
}

#[tokio::test]
async fn allowed_requests_are_logged_only_on_request() {
    let mut gate = Fixture::new().await.start().await;
    assert_eq!(gate.outcome(&token_for("alice")).await, OK);
    gate.reconfigure("audit: {allowed: true}").await;
    assert_eq!(gate.outcome(&token_for("bob")).await, OK);
    let line = gate.wait_for_audit(json!({"event": "allowed", "subject": "bob"})).await;
    assert_eq!(line["request_id"], gate.upstream.last().header("x-request-id")[0]);
    assert_eq!(gate.audit_lines(&json!({"event": "allowed"})).len(), 1);
}

#[tokio::test]
async fn a_blocked_log_pipe_drops_lines_but_no_request_and_no_interception() {
    let fixture = Fixture::new().await.warrants(&["{id: w, match: {subject: bob}}"]);
    let mut gate = Gate::start(fixture).await;
    let long = "x".repeat(500);
    let burst = format!("{long} /{long} HTTP/1.1\r\nHost: a\r\n\r\n").repeat(50);
    let mut connection = RawConnection::connect(gate.address).await;
    while gate.metric(r#"log_lines_dropped_total{log="audit"}"#).await == 0.0 {
        connection.send(&burst).await;
        for _ in 0..50 {
            connection.read_through("}\n").await;
        }
    }
    assert_eq!(gate.outcome(&token_for("alice")).await, OK);
    assert_eq!(gate.outcome(&token_for("bob")).await, REVOKED);
    gate.process.read_stdout();
    gate.wait_for_audit(json!({"event": "interception", "subject": "bob"})).await;
}
