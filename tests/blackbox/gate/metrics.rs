//! Tests the probes and the metrics on the ops listener.

use crate::support::*;

#[tokio::test]
async fn probes_and_metrics_are_on_the_ops_listener_only() {
    let gate = Fixture::new().await.start().await;
    for path in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!(gate.ops(path).await.status, 200);
        assert_eq!(gate.get(path).outcome().await, "401 token_missing");
    }
    assert_eq!(gate.ops("/orders").token(&token_for("alice")).await.status, 404);
    let metrics = gate.ops("/metrics").await;
    assert_contains(&metrics.text(), "\nbailiff_ready 1\n");
    assert!(metrics.header("content-type").unwrap().starts_with("text/plain"));
    assert!(
        metrics.text().lines().all(|line| line.starts_with("# ") || line.starts_with("bailiff_"))
    );
}

#[tokio::test]
async fn metrics_count_decisions_and_describe_the_state() {
    let fixture = Fixture::new().await.with("routes: [{path: /open, public: true}, {path: /}]");
    let fixture = fixture.file("revoked.txt", "t1\nt2\n");
    let gate = fixture.warrants(&["{id: w, match: {subject: bob}}"]).start().await;
    for subject in ["alice", "alice", "bob"] {
        gate.outcome(&token_for(subject)).await;
    }
    for path in ["/open", "/", "/nowhere"] {
        gate.get(path).await;
    }
    for (series, value) in [
        (r#"decisions_total{decision="allow",reason="allowed"}"#, 2),
        (r#"decisions_total{decision="allow",reason="public"}"#, 1),
        (r#"decisions_total{decision="deny",reason="token_revoked"}"#, 1),
        (r#"decisions_total{decision="deny",reason="token_missing"}"#, 1),
        (r#"decisions_total{decision="deny",reason="no_route"}"#, 1),
        (r#"decisions_total{decision="deny",reason="token_expired"}"#, 0),
        ("decision_duration_seconds_count", 6),
        (r#"request_duration_seconds_bucket{le="+Inf"}"#, 6),
        (r#"warrants{action="revoke"}"#, 1),
        (r#"revocations{source="file"}"#, 2),
        (r#"revocations{source="intercepted"}"#, 1),
        (r#"keys{issuer="https://idp.example"}"#, 1),
        ("interceptions_total", 1),
        ("ready", 1),
    ] {
        assert_eq!(gate.metric(series).await, f64::from(value), "{series}");
    }
}
