//! Tests each condition and action of a warrant, and how a warrant is lifted.

use crate::support::*;

#[tokio::test]
async fn a_token_passes_until_a_warrant_is_saved_and_stays_revoked_after_it_is_lifted() {
    let gate = Fixture::new().await.start().await;
    let used = token_for("alice");
    let unused = token_for("alice");
    let bob = token_for("bob");
    assert_eq!(gate.outcome(&used).await, OK);
    gate.set_warrants(&["{id: stolen-laptop, match: {subject: alice}}"]).await;
    assert_eq!(gate.outcome(&used).await, REVOKED);
    assert_eq!(gate.outcome(&bob).await, OK);
    gate.set_warrants(&[]).await;
    assert_eq!(gate.outcome(&used).await, REVOKED);
    assert_eq!(gate.outcome(&unused).await, OK);
}

#[tokio::test]
async fn warrants_on_a_token_catch_it_and_spare_its_neighbour() {
    let gate = Fixture::new().await.start().await;
    for (rule, caught, spared) in [
        ("subject: [bob, carol]", json!({"sub": "carol"}), json!({"sub": "Carol"})),
        ("subject: 007", json!({"sub": "007"}), json!({"sub": 7})),
        ("tenant: no", json!({"tenant": "no"}), json!({"tenant": false})),
        ("tenant: b", json!({"tenant": ["a", "b"]}), json!({"tenant": "ab"})),
        (
            "email_domain: @Corp.Example",
            json!({"email": "a@CORP.example"}),
            json!({"email": "a@xcorp.example"}),
        ),
        (
            "email: Al@Corp.Example",
            json!({"email": "aL@CORP.example"}),
            json!({"email": "al@corp"}),
        ),
        ("subject: dave", json!({"sub": "dave"}), json!({"derived_from": {"sub": ["dave"]}})),
        ("token_id: t1", json!({"jti": "t1"}), json!({"jti": "t11"})),
        ("session: s1", json!({"sid": "s1"}), json!({"sid": "s2"})),
        ("scope: admin", json!({"scp": "read admin"}), json!({"scope": "administer"})),
        ("claims: {level: '42'}", json!({"level": 42}), json!({"level": 420})),
        ("claims: {/org/id: x}", json!({"org": {"id": "x"}}), json!({"org": "x"})),
        ("issued_before: 1700000000", json!({"iat": 1699999999}), json!({"iat": 1700000000})),
        (
            "issued_before: 1700000000.5",
            json!({"iat": 1700000000.25}),
            json!({"iat": 1700000000.75}),
        ),
        (
            "issued_after: 2023-11-14 22:13:20Z",
            json!({"iat": 1700000001}),
            json!({"iat": 1700000000}),
        ),
        (
            "issued_before: 2023-11-14T23:13:20+01:00",
            json!({"iat": null}),
            json!({"iat": 1700000000}),
        ),
        ("issued_after: 4102444800", json!({"iat": null}), json!({})),
        ("issuer: 'https://idp.example', subject: bob", json!({"sub": "bob"}), json!({})),
        ("any: [{issuer: other}, {tenant: a}]", json!({"tenant": "a"}), json!({"tenant": "b"})),
        ("all: [{scope: a}, {scope: b}]", json!({"scope": "a b"}), json!({"scope": "a"})),
        ("not: {tenant: a}", json!({}), json!({"tenant": "a"})),
        ("everything: true, not: {any: [{subject: ops}]}", json!({}), json!({"sub": "ops"})),
    ] {
        gate.set_warrants(&[&format!("{{id: w, match: {{{rule}}}}}")]).await;
        assert_eq!(gate.outcome(&token(caught)).await, REVOKED, "{rule}");
        assert_eq!(gate.outcome(&token(spared)).await, OK, "{rule}");
    }
}

#[tokio::test]
async fn warrants_on_a_request_deny_only_that_request() {
    let gate = Fixture::new().await.with("trusted_proxies: [127.0.0.1]").start().await;
    let token = token_for("alice");
    for (rule, caught, spared) in [
        ("ip: 10.1.2.3/8", "GET / 10.9.9.9", "GET / 11.0.0.1"),
        ("ip: [192.0.2.7]", "GET / 192.0.2.7:5123", "GET / 192.0.2.8"),
        ("ip: '2001:db8::/32'", "GET / [2001:db8::7]:5123", "GET / 2001:db9::7"),
        ("method: [delete, put]", "DELETE / ::1", "GET / ::1"),
        ("path: /admin/**", "GET /admin ::1", "GET /administer ::1"),
        ("path: /admin/**", "GET //%41dmin;x/users/ ::1", "GET /x/admin ::1"),
        ("path: /a/*/c, method: POST", "POST /a/b/c?x ::1", "GET /a/b/c ::1"),
        ("not: {ip: 10.0.0.0/8}", "GET / 192.0.2.1", "GET / 10.0.0.1"),
    ] {
        gate.set_warrants(&[&format!("{{id: '{caught}', action: deny, match: {{{rule}}}}}")]).await;
        for (line, outcome) in [(caught, DENIED), (spared, OK)] {
            let parts: Vec<_> = line.split(' ').collect();
            let request = gate.request(parts[0], parts[1]).header("x-forwarded-for", parts[2]);
            assert_eq!(request.token(&token).outcome().await, outcome, "{rule}: {line}");
        }
    }
}

#[tokio::test]
async fn working_hours_follow_daylight_saving_and_cross_midnight() {
    let fixture = Fixture::new().await;
    let token = token(json!({"iat": null, "exp": 4102444800_u64}));
    let office = "days: [mon-fri], from: '09:00', to: '17:00', timezone: Europe/Berlin";
    let night = "days: [fri], from: '22:00', to: '06:00', timezone: UTC";
    for (hours, at, outcome) in [
        (office, "2026-01-14T07:59:59Z", REVOKED),
        (office, "2026-01-14T08:00:00Z", OK),
        (office, "2026-01-14T15:30:00Z", OK),
        (office, "2026-07-15T07:00:00Z", OK),
        (office, "2026-07-15T15:00:00Z", REVOKED),
        (office, "2026-07-18T10:00:00Z", REVOKED),
        (night, "2026-07-17T23:00:00Z", OK),
        (night, "2026-07-18T05:59:00Z", OK),
        (night, "2026-07-17T05:00:00Z", REVOKED),
    ] {
        let warrant = format!("{{id: w, match: {{outside_hours: {{{hours}}}}}}}");
        fixture.save("warrants.yaml", warrants(&[&warrant]));
        assert_eq!(
            fixture.explained_outcome(&token, &["--at", at]).await,
            outcome,
            "{hours} at {at}"
        );
    }
}

#[tokio::test]
async fn the_running_gate_knows_the_hour() {
    let hour = now() / 3600;
    let hours = |from: u64, to: u64| {
        let span = format!("from: '{}:00', to: '{}:00'", (hour + from) % 24, (hour + to) % 24);
        format!("{{id: w, match: {{outside_hours: {{{span}, timezone: UTC}}}}}}")
    };
    let gate = Fixture::new().await.warrants(&[&hours(23, 2)]).start().await;
    assert_eq!(gate.outcome(&token_for("alice")).await, OK);
    gate.set_warrants(&[&hours(2, 23)]).await;
    assert_eq!(gate.outcome(&token_for("alice")).await, REVOKED);
}

#[tokio::test]
async fn a_log_warrant_counts_and_lets_pass() {
    let watch = "{id: watch, action: log, match: {subject: alice}}";
    let gate = Fixture::new().await.warrants(&[watch]).start().await;
    for subject in ["alice", "bob", "alice"] {
        assert_eq!(gate.outcome(&token_for(subject)).await, OK);
    }
    assert_eq!(gate.metric(r#"warrant_hits_total{action="log",warrant="watch"}"#).await, 2.0);
    gate.wait_for_audit(json!({"event": "warrant_hit", "warrant": "watch", "subject": "alice"}))
        .await;
}

#[tokio::test]
async fn a_warrant_lifts_itself_when_it_expires() {
    let gate = Fixture::new().await.start().await;
    let token = token_for("alice");
    let until =
        |time| format!("{{id: w, action: deny, expires: {time}, match: {{everything: true}}}}");
    gate.set_warrants(&[&until(now() + 3600)]).await;
    assert_eq!(gate.outcome(&token).await, DENIED);
    let expires = now() + 2;
    gate.set_warrants(&[&until(expires)]).await;
    gate.wait_for_outcome(&token, OK).await;
    assert!(now() >= expires);
    assert_eq!(gate.metric(r#"warrants{action="deny"}"#).await, 0.0);
}

#[tokio::test]
async fn the_response_that_trips_a_warrant_is_delivered_and_the_next_request_is_refused() {
    let gate =
        Fixture::new().await.warrants(&["{id: w, match: {status: [418, 5xx]}}"]).start().await;
    for (status, next) in [(404, OK), (418, REVOKED), (503, REVOKED)] {
        let token = token_for("alice");
        let reply = gate.get(&format!("/{status}")).token(&token).await;
        assert_eq!((reply.status, reply.text().as_str()), (status, "hello"));
        assert_eq!(gate.outcome(&token).await, next, "{status}");
    }
}

#[tokio::test]
async fn a_threshold_counts_per_token_and_includes_the_gates_own_403s() {
    let fixture = Fixture::new()
        .await
        .with("routes: [{path: /admin, scopes: [admin]}, {path: /**}]")
        .warrants(&["{id: w, match: {status: 4xx, threshold: {count: 3, within: 1h}}}"]);
    let gate = fixture.start().await;
    let one = token_for("alice");
    let other = token_for("alice");
    for token in [&one, &other] {
        assert_eq!(gate.get("/404").token(token).outcome().await, "404");
        assert_eq!(gate.get("/admin").token(token).outcome().await, "403 scope_missing");
        assert_eq!(gate.outcome(token).await, OK);
    }
    // An unrelated change must not reset the counts.
    gate.set_warrants(&[
        "{id: other, match: {subject: nobody}}",
        "{id: w, match: {status: 4xx, threshold: {count: 3, within: 1h}}}",
    ])
    .await;
    assert_eq!(gate.get("/admin").token(&one).outcome().await, "403 scope_missing");
    assert_eq!(gate.outcome(&one).await, REVOKED);
    assert_eq!(gate.outcome(&other).await, OK);
}

#[tokio::test]
async fn a_tripped_deny_warrant_holds_for_its_window_or_until_lifted() {
    let fixture = Fixture::new().await.warrants(&[
        "{id: brief, action: deny, match: {status: 4xx, threshold: {count: 1, within: 1s}}}",
        "{id: lasting, action: deny, match: {status: 500}}",
    ]);
    let gate = fixture.start().await;
    let brief = token_for("alice");
    let lasting = token_for("bob");
    assert_eq!(gate.get("/500").token(&lasting).outcome().await, "500");
    let started = std::time::Instant::now();
    assert_eq!(gate.get("/404").token(&brief).outcome().await, "404");
    let next = gate.outcome(&brief).await;
    // On a busy machine, the window may have passed already.
    assert!(next == DENIED || (next == OK && started.elapsed().as_secs() >= 1), "{next}");
    gate.wait_for_audit(json!({"event": "warrant_hit", "warrant": "brief", "subject": "alice"}))
        .await;
    gate.wait_for_outcome(&brief, OK).await;
    assert_eq!(gate.outcome(&lasting).await, DENIED);
    gate.set_warrants(&[]).await;
    assert_eq!(gate.outcome(&lasting).await, OK);
}

#[tokio::test]
async fn a_warrant_catches_a_request_that_would_be_refused_anyway() {
    let fixture = Fixture::new().await.with("routes: [{path: /}]");
    let gate = fixture.warrants(&["{id: bait, match: {path: /.env}}"]).start().await;
    let token = token_for("alice");
    assert_eq!(gate.get("/.env").token(&token).outcome().await, REVOKED);
    assert_eq!(gate.outcome(&token).await, REVOKED);
}

#[tokio::test]
async fn revoked_status_can_be_401() {
    let fixture = Fixture::new().await.with("revoked_status: 401");
    let gate = fixture.warrants(&["{id: w, match: {subject: alice}}"]).start().await;
    let reply = gate.get("/").token(&token_for("alice")).await;
    assert_eq!(reply.outcome(), "401 token_revoked");
    assert_contains(reply.header("www-authenticate").unwrap(), "invalid_token");
}
