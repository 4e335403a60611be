//! Tests the diagnostic log's levels and `debug` lines, and the trace id in audit lines.

use std::collections::BTreeSet;

use crate::support::*;

const TRACE_ID: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const TRACEPARENT: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";

/// The values of `traceparent` that the tests send, each with the `trace_id` that it must give.
const TRACEPARENTS: [(&str, Option<&str>); 3] = [
    (TRACEPARENT, Some(TRACE_ID)),
    ("00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7", None),
    ("00-not a trace id-00f067aa0ba902b7-01", None),
];

/// Makes the gate log at `debug`, `warn` and `info`, stops the gate, and returns the levels of the
/// lines that the gate logged after its first `skipped` lines.
async fn levels_logged(mut gate: Gate, skipped: usize) -> BTreeSet<String> {
    // The end of this connection is logged at `debug`.
    gate.raw("not HTTP\r\n\r\n").await.read_to_end().await;
    // A change that needs a restart is logged at `warn`.
    gate.reconfigure("workers: 1").await;
    // Shutting down is logged at `info`.
    gate.stop().await;
    gate.log_lines(&json!({}))[skipped..].iter().map(|line| text(&line["level"])).collect()
}

fn set_of(levels: &[&str]) -> BTreeSet<String> {
    levels.iter().map(ToString::to_string).collect()
}

#[track_caller]
fn assert_trace_id(line: &Value, expected: Option<&str>) {
    assert_eq!(line.get("trace_id"), expected.map(Value::from).as_ref(), "{line}");
}

/// Waits for a `debug` line with this message, and returns the `cause` of the first such line.
async fn cause_of(gate: &Gate, message: &str) -> String {
    let wanted = json!({"level": "DEBUG", "message": message});
    gate.wait_for_log_line(wanted.clone()).await;
    text(&gate.log_lines(&wanted)[0]["cause"])
}

async fn debug_fixture() -> Fixture {
    Fixture::new().await.with("log: {level: debug}")
}

#[tokio::test]
async fn the_default_level_is_info() {
    let gate = Fixture::new().await.start().await;
    assert_eq!(levels_logged(gate, 0).await, set_of(&["INFO", "WARN"]));
}

#[tokio::test]
async fn log_level_applies_from_the_start() {
    let gate = debug_fixture().await.start().await;
    assert_eq!(levels_logged(gate, 0).await, set_of(&["DEBUG", "INFO", "WARN"]));

    // At `warn` the gate doesn't log its addresses, so this test can't send it a request.
    let keys = json!({"keys": [{"kty": "unknown"}, Key::named("k").jwk()]});
    let fixture = Fixture::new().await.with("log: {level: warn}");
    let fixture = fixture.file("jwks.json", keys.to_string()).issuer("jwks_file: jwks.json");
    let mut process = spawn(&mut fixture.command(&["serve"]));
    wait_until("the warning", async || process.stderr().contains("skipped key")).await;
    process.signal("TERM");
    assert_eq!(process.exit().await.code(), Some(0));
    let lines = json_lines(&process.stderr());
    let levels: BTreeSet<_> = lines.iter().map(|line| text(&line["level"])).collect();
    assert_eq!(levels, set_of(&["WARN"]));
}

#[tokio::test]
async fn a_change_of_log_level_needs_no_restart() {
    for (level, expected) in
        [("debug", &["DEBUG", "INFO", "WARN"][..]), ("warn", &["WARN"]), ("error", &[])]
    {
        let mut gate = Fixture::new().await.start().await;
        gate.reconfigure(&format!("log: {{level: {level}}}")).await;
        assert_eq!(gate.metric("restart_required").await, 0.0);
        let lines_at_start = gate.log_lines(&json!({})).len();
        assert_eq!(levels_logged(gate, lines_at_start).await, set_of(expected), "{level}");
    }
}

#[tokio::test]
async fn bailiff_log_overrides_log_level_at_the_start_and_after_a_reload() {
    for (variable, configured, expected) in [
        ("debug", "error", &["DEBUG", "INFO", "WARN"][..]),
        ("info", "debug", &["INFO", "WARN"]),
        // An empty variable counts as unset.
        ("", "debug", &["DEBUG", "INFO", "WARN"]),
    ] {
        let fixture = Fixture::new().await.with(&format!("log: {{level: {configured}}}"));
        let mut gate = fixture.env("BAILIFF_LOG", variable).start().await;
        gate.reconfigure("revoked_status: 401").await;
        assert_eq!(levels_logged(gate, 0).await, set_of(expected), "BAILIFF_LOG={variable}");
    }
}

#[tokio::test]
async fn a_log_level_that_bailiff_log_overrides_gets_a_warning() {
    let mut gate = Fixture::new().await.env("BAILIFF_LOG", "info").start().await;
    gate.reconfigure("log: {level: debug}").await;
    let message = "bailiff.yaml: `log.level` has no effect, because BAILIFF_LOG is set";
    gate.wait_for_log_line(json!({"level": "WARN", "message": message})).await;
}

#[tokio::test]
async fn a_bad_level_stops_the_start() {
    const ADVICE: &str = "write error, warn, info, debug or trace";

    // The config must be valid even while the variable overrides it.
    for variable in ["", "debug"] {
        let fixture = Fixture::new().await.with("log: {level: loud}").env("BAILIFF_LOG", variable);
        let line = fixture.config().lines().count();
        let output = fixture.run(&["serve"]).await;
        assert_eq!(output.code, Some(1));
        assert_eq!(
            output.stderr,
            format!("error: bailiff.yaml:{line}: `level`: `loud`: {ADVICE}\n")
        );
    }

    let output = Fixture::new().await.env("BAILIFF_LOG", "bailiff=debug").run(&["serve"]).await;
    assert_eq!(output.code, Some(1));
    let cause = "the environment variable BAILIFF_LOG is not a level";
    assert_eq!(output.stderr, format!("error: {cause}; {ADVICE}\n"));
}

#[tokio::test]
async fn a_gates_audit_lines_carry_the_trace_id_of_a_valid_traceparent() {
    let gate = Fixture::new().await.with("audit: {allowed: true}").start().await;
    for (index, (traceparent, trace_id)) in TRACEPARENTS.into_iter().enumerate() {
        let id = format!("request-{index}");
        let get =
            |path| gate.get(path).header("x-request-id", &id).header("traceparent", traceparent);
        assert_eq!(get("/").outcome().await, "401 token_missing");
        let stream = get("/events").token(&token(json!({"jti": id}))).open().await;
        assert_eq!(stream.status(), 200);
        gate.reload("revocations", "revoked.txt", format!("{id}\n")).await;
        assert_body_aborted(stream.into_body()).await;

        for event in ["refusal", "allowed", "stream_closed"] {
            let line = gate.wait_for_audit(json!({"event": event, "request_id": id})).await;
            assert_trace_id(&line, trace_id);
        }
    }
}

#[tokio::test]
async fn an_authoritys_events_and_refusals_carry_the_trace_id_of_a_valid_traceparent() {
    let authority = Authority::start("").await;
    for (index, (traceparent, trace_id)) in TRACEPARENTS.into_iter().enumerate() {
        let id = format!("request-{index}");
        let log_in = || {
            let request = authority.api("POST", "/tokens").json(json!({"sub": "alice"}));
            request.header("x-request-id", &id).header("traceparent", traceparent)
        };
        assert_eq!(log_in().outcome().await, "403 permission_denied");
        assert_eq!(log_in().token(&authority.root).outcome().await, "201");

        for event in ["refusal", "session_issued"] {
            let line = authority.wait_for_audit(json!({"event": event, "request_id": id})).await;
            assert_trace_id(&line, trace_id);
        }
        let [stored] = authority.events(json!({"request_id": id})).await.try_into().unwrap();
        assert_trace_id(&stored, trace_id);
    }
}

#[tokio::test]
async fn debug_says_why_a_client_connection_ended() {
    let gate = debug_fixture().await.start().await;
    gate.raw("GET / HTTP/1.1\r\nno colon\r\n\r\n").await.read_to_end().await;
    assert_eq!(
        cause_of(&gate, "client connection ended").await,
        "closed for a protocol error by the client"
    );
}

#[tokio::test]
async fn debug_says_why_a_tls_handshake_with_a_client_failed() {
    let gate = debug_fixture().await.tls(&Certificate::for_loopback()).start().await;
    let error = gate.get("/").tls(&Certificate::for_loopback()).try_open().await.unwrap_err();
    assert_contains(&error.to_string(), "invalid peer certificate");
    // The client trusts another key under the same name, so it finds the signature bad.
    let cause = cause_of(&gate, "TLS handshake with a client failed").await;
    assert_eq!(cause, "received fatal alert: DecryptError");
}

#[tokio::test]
async fn debug_says_why_an_upstream_connection_ended() {
    let (fixture, listener) = Fixture::with_bare_upstream("http").await;
    let gate = fixture.with("log: {level: debug}").start().await;
    let token = token_for("alice");
    let (outcome, ()) = tokio::join!(gate.outcome(&token), async {
        let mut upstream = RawConnection::accept(&listener).await;
        upstream.read_head().await;
        upstream.send("SSH-2.0-server\r\n").await;
    });
    assert_eq!(outcome, "502 upstream_unreachable");
    assert_eq!(
        cause_of(&gate, "upstream connection ended").await,
        "closed for a protocol error by the upstream"
    );
}

#[tokio::test]
async fn debug_says_how_a_key_fetch_ended() {
    let provider = MockProvider::start(Transport::Plain).await;
    provider.page("/jwks", 503, &[], "");
    let jwks_url = format!("jwks_url: '{}/jwks'", provider.url);
    let gate = debug_fixture().await.issuer(&jwks_url).start().await;
    assert_eq!(
        cause_of(&gate, "key fetch ended").await,
        format!("{}/jwks: the answer is 503 Service Unavailable", provider.url)
    );

    provider.publish(&[&Key::named("one"), &Key::named("two")]);
    let success = json!({"level": "DEBUG", "message": "key fetch ended", "keys": 2});
    assert_eq!(gate.wait_for_log_line(success).await.get("cause"), None);
}

#[tokio::test]
async fn debug_says_why_a_feed_connection_ended() {
    let mut authority = Authority::start("").await;
    let follower = authority.start_follower(debug_fixture().await).await;
    authority.stop().await;
    assert_eq!(
        cause_of(&follower, "feed connection ended").await,
        "the authority closed the connection"
    );
}
