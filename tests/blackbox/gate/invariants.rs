//! Tests each rule of `docs/security.md` that concerns the gate.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm::RS256;

use crate::support::*;

const ALICE: &str = "{id: w, match: {subject: alice}}";

/// Returns the same ES256 token with the signature (r, n - s), which is just as valid.
fn malleated(token: &str) -> String {
    const ORDER: [u128; 2] =
        [0xffffffff00000000ffffffffffffffff, 0xbce6faada7179e84f3b9cac2fc632551];
    let (signed, signature) = token.rsplit_once('.').unwrap();
    let bytes = URL_SAFE_NO_PAD.decode(signature).unwrap();
    let word = |index: usize| u128::from_be_bytes(bytes[index..index + 16].try_into().unwrap());
    let (low, borrow) = ORDER[1].overflowing_sub(word(48));
    let high = ORDER[0] - word(32) - u128::from(borrow);
    format!(
        "{signed}.{}",
        base64url([&bytes[..32], &high.to_be_bytes(), &low.to_be_bytes()].concat())
    )
}

#[tokio::test]
async fn a_token_is_revoked_by_issuer_and_jti_or_signed_part_never_by_its_signature() {
    let key = Key::named("k");
    let issuers = format!(
        "issuers: [{{issuer: ['{ISSUER}', other], audiences: orders, jwks_file: jwks.json}}]"
    );
    let gate = Fixture::new().await.jwks_issuer(&[&key]).with(&issuers).start().await;
    let tokens = [key.token(json!({"jti": null})), key.token(json!({"jti": "t1"}))];
    assert_eq!(gate.outcome(&malleated(&tokens[0])).await, OK);
    gate.set_warrants(&[ALICE]).await;
    for token in &tokens {
        assert_eq!(gate.outcome(token).await, REVOKED);
    }
    gate.set_warrants(&[]).await;
    for token in &tokens {
        assert_eq!(gate.outcome(&malleated(token)).await, REVOKED);
        assert_eq!(gate.outcome(&format!("{token}==")).await, REVOKED);
    }
    assert_eq!(gate.outcome(&key.token(json!({"jti": "t1", "sub": "bob"}))).await, REVOKED);
    assert_eq!(gate.outcome(&key.token(json!({"jti": "t1", "iss": "other"}))).await, OK);
}

#[tokio::test]
async fn the_cache_remembers_a_good_signature_never_an_allowed_request() {
    let kept = Key::named("kept");
    let removed = Key::named("removed");
    let fixture = Fixture::new().await.jwks_issuer(&[&kept, &removed]);
    let gate = fixture.with("routes: [{path: /}, {path: /admin, scopes: admin}]").start().await;
    let listed = kept.token(json!({"jti": "t1", "sub": "bob"}));
    let warranted = kept.token(json!({}));
    let orphaned = removed.token(json!({"sub": "bob"}));
    let expiring = kept.token(json!({"sub": "bob", "exp": now() - 26}));
    for token in [&expiring, &listed, &warranted, &orphaned] {
        assert_eq!(gate.outcome(token).await, OK);
    }
    assert_eq!(gate.get("/admin").token(&listed).outcome().await, "403 scope_missing");
    assert_eq!(gate.metric("token_cache_hits_total").await, 1.0);
    let unsigned = listed.rsplit_once('.').unwrap().0;
    assert_eq!(gate.outcome(&format!("{unsigned}.{}", base64url([1; 64]))).await, INVALID);

    gate.reload("revocations", "revoked.txt", "t1\n").await;
    assert_eq!(gate.outcome(&listed).await, REVOKED);
    gate.set_warrants(&[ALICE]).await;
    assert_eq!(gate.outcome(&warranted).await, REVOKED);
    gate.reload("keys", "jwks.json", jwks(&[&kept])).await;
    assert_eq!(gate.outcome(&orphaned).await, INVALID);
    gate.wait_for_outcome(&expiring, EXPIRED).await;
}

#[tokio::test]
async fn the_key_decides_the_algorithm_and_a_token_never_brings_its_own_key() {
    let real = Key::new(RS256);
    let attacker = Key::named("attacker");
    let set = jwks(&[&attacker]);
    let bait = MockServer::start(Transport::Plain, move |_| {
        std::future::ready(http::Response::new(full(set.clone())))
    })
    .await;
    let fixture =
        Fixture::new().await.file("key.pem", &real.public).file("ec.pem", Key::named("k").public);
    let gate = fixture.issuer("keys: {primary: key.pem, secondary: ec.pem}").start().await;
    assert_eq!(gate.outcome(&real.token(json!({}))).await, OK);

    let mut forgeries = vec![
        Key::secret(&real.public).token(json!({})),
        Key::secret(real.public.trim()).token(json!({})),
        real.token_with_header(json!({"alg": "PS256"}), json!({})),
    ];
    for header in
        [json!({"jku": bait.url}), json!({"x5u": bait.url}), json!({"jwk": attacker.jwk()})]
    {
        forgeries.push(attacker.token_with_header(header, json!({})));
    }
    for name in ["none", "None", "NONE", "RS256"] {
        let header = base64url(json!({"alg": name}).to_string());
        forgeries.push(format!("{header}.{}.", base64url(claims(json!({})).to_string())));
    }
    for token in forgeries {
        assert_eq!(gate.outcome(&token).await, INVALID, "{token}");
    }
    assert_eq!(bait.connections(), 0);
    let mistaken = gate.kill().issuer("keys: {primary: {file: key.pem, alg: HS256}}");
    assert_contains(&mistaken.validation_errors().await, "not HS256");
}

#[tokio::test]
async fn an_access_token_has_exp_iss_and_an_audience_and_no_other_purpose() {
    let gate = Fixture::new().await.start().await;
    let key = Key::secret(SECRET);
    for (header, changes, outcome) in [
        (json!({}), json!({"exp": null}), INVALID),
        (json!({}), json!({"iss": null}), INVALID),
        (json!({}), json!({"iss": [ISSUER]}), INVALID),
        (json!({}), json!({"aud": null}), INVALID),
        (json!({}), json!({"typ": "Refresh"}), INVALID),
        (json!({}), json!({"typ": "Offline"}), INVALID),
        (json!({}), json!({"token_use": "refresh"}), INVALID),
        (
            json!({}),
            json!({"events": {"http://schemas.openid.net/event/backchannel-logout": {}}}),
            INVALID,
        ),
        (json!({"typ": "logout+jwt"}), json!({}), INVALID),
        (json!({"typ": "application/secevent+jwt"}), json!({}), INVALID),
        (json!({"typ": "at+jwt"}), json!({}), OK),
        (json!({"typ": "application/at+JWT"}), json!({}), OK),
        (json!({"typ": null}), json!({"typ": "Bearer", "token_use": "access"}), OK),
    ] {
        let token = key.token_with_header(header.clone(), changes.clone());
        assert_eq!(gate.outcome(&token).await, outcome, "{header} {changes}");
    }
}

#[tokio::test]
async fn a_forged_token_cannot_get_a_real_one_revoked() {
    let gate = Fixture::new().await.warrants(&["{id: bait, match: {path: /bait}}"]).start().await;
    let forged = Key::secret([7; 32]).token(json!({"jti": "t1"}));
    assert_eq!(gate.get("/bait").token(&forged).outcome().await, INVALID);
    assert_eq!(gate.outcome(&token(json!({"jti": "t1"}))).await, OK);
    assert_eq!(gate.wait_for_audit(json!({"event": "refusal"})).await["subject"], Value::Null);
}

#[tokio::test]
async fn warrants_never_mask_each_other() {
    let gate = Fixture::new().await.start().await;
    for (actions, outcome) in [
        (&["log", "deny", "revoke"][..], REVOKED),
        (&["revoke", "deny", "log"], REVOKED),
        (&["deny", "revoke", "log"], REVOKED),
        (&["log", "deny"], DENIED),
        (&["deny", "log"], DENIED),
    ] {
        let rules = ["subject: alice", "ip: 127.0.0.0/8", "not: {tenant: x}"];
        let list = actions
            .iter()
            .zip(rules)
            .map(|(action, rule)| format!("{{id: {action}, action: {action}, match: {{{rule}}}}}"))
            .collect::<Vec<_>>();
        gate.set_warrants(&list.iter().map(String::as_str).collect::<Vec<_>>()).await;
        assert_eq!(gate.outcome(&token_for("alice")).await, outcome, "{actions:?}");
    }
}

#[tokio::test]
async fn identity_headers_reach_the_upstream_from_the_gate_only() {
    let fixture = Fixture::new().await.with("routes: [{path: /open, public: true}, {path: /}]");
    let gate = fixture.with("forward_claims: {x-role: role}").start().await;
    let names =
        ["X-Auth-Subject", "X_Auth_Subject", "x.auth.tenant", "X-Auth-Scopes", "X_Role", "x-role"];
    for (path, subject) in [("/open", &[][..]), ("/", &["alice"])] {
        for http2 in [false, true] {
            let mut request = gate.get(path).token(&token_for("alice")).http2(http2);
            request = names.iter().fold(request, |request, name| request.header(name, "forged"));
            if !http2 {
                request = request.header("connection", "x-auth-subject, x-forwarded-for");
            }
            assert_eq!(request.outcome().await, OK);
            let seen = gate.upstream.last();
            assert_not_contains(&format!("{:?}", seen.headers), "forged");
            assert_eq!(seen.header("x-auth-subject"), subject);
            assert_eq!(seen.header("x-forwarded-for"), ["127.0.0.1"]);
        }
    }
}

#[tokio::test]
async fn envoy_is_told_to_remove_every_identity_header_that_the_gate_did_not_set() {
    let checks = "checks: [{listen: '127.0.0.1:0', protocol: envoy-http}]";
    let mut gate = Fixture::new().await.with(checks).start().await;
    let check = RequestBuilder::new(gate.listener("envoy-http").await, "GET", "/");
    let reply = check.token(&token_for("alice")).header("x_auth_subject", "forged").await;
    assert_eq!(
        reply.header("x-envoy-auth-headers-to-remove"),
        Some("x-auth-tenant,x-auth-email,x-auth-scopes,x-auth-area,x_auth_subject")
    );
}

#[tokio::test]
async fn x_forwarded_for_is_believed_only_from_trusted_proxies_and_read_from_the_right() {
    let mut gate = Fixture::new().await.start().await;
    let client_of = async |gate: &Gate, lines: &[&str]| {
        let request = lines
            .iter()
            .fold(gate.get("/"), |request, line| request.header("x-forwarded-for", line));
        let reply = request.await;
        gate.wait_for_audit(json!({"request_id": reply.header("x-request-id")})).await["client"]
            .clone()
    };
    assert_eq!(client_of(&gate, &["192.0.2.1"]).await, "127.0.0.1");
    gate.reconfigure("trusted_proxies: [127.0.0.1, 10.0.0.0/8]").await;
    assert_eq!(client_of(&gate, &["10.0.0.1, 192.0.2.1, 192.0.2.2, 10.0.0.2"]).await, "192.0.2.2");
    assert_eq!(client_of(&gate, &["192.0.2.1", "192.0.2.2", "10.0.0.2"]).await, "192.0.2.2");
    assert_eq!(client_of(&gate, &["nonsense, 192.0.2.2"]).await, "192.0.2.2");
    assert_eq!(client_of(&gate, &[]).await, "127.0.0.1");
}

#[tokio::test]
async fn a_bad_empty_half_written_or_missing_file_never_loosens_anything() {
    let key = Key::named("k");
    let fixture = Fixture::new().await.jwks_issuer(&[&key]).file("revoked.txt", "stolen-token\n");
    let list = "warrants:\n- id: w\n  action: deny\n  match:\n    subject: mallory\n";
    let gate = fixture.file("warrants.yaml", list).with("routes:\n- path: /**").start().await;
    let expected = [
        (json!({"sub": "mallory"}), DENIED),
        (json!({"jti": "stolen-token"}), REVOKED),
        (json!({}), OK),
    ];
    for (source, name) in [
        ("warrants", "warrants.yaml"),
        ("revocations", "revoked.txt"),
        ("keys", "jwks.json"),
        ("config", "bailiff.yaml"),
    ] {
        let good = std::fs::read(gate.path(name)).unwrap();
        let failures = format!("reload_failures_total{{source=\"{source}\"}}");
        let faults =
            [Some(&good[..good.len() - 3]), Some(b"{\"a\": ["), Some(b""), Some(&[0; 64]), None];
        for (count, fault) in (1..).zip(faults) {
            match fault {
                Some(content) => gate.save(name, content),
                None => std::fs::remove_file(gate.path(name)).unwrap(),
            }
            gate.wait_for_metric(&failures, count.into()).await;
            for (changes, outcome) in &expected {
                assert_eq!(
                    gate.outcome(&key.token(changes.clone())).await,
                    *outcome,
                    "{name} {count}"
                );
            }
            // The first fault is a truncated file. Only a gate that has read the whole file can
            // tell that from an edit, so a new gate would start.
            if count > 1 {
                let start = gate.run(&["serve"]).await;
                assert_eq!(start.code, Some(1), "{name} {count}");
                assert_contains(&start.stderr, name);
            }
        }
        gate.wait_for_log(name).await;
        gate.save(name, good);
        gate.wait_until_reload_recovers(source).await;
    }
}

#[tokio::test]
async fn what_moves_to_a_file_that_turns_out_bad_stays_in_force() {
    let deny = |name| warrants(&[&format!("{{id: {name}, match: {{token_id: {name}}}}}")]);
    let list = |name| format!("{name}\n");
    let kinds: [(_, &dyn Fn(&'static str) -> String); 2] =
        [("warrants", &deny), ("revocations", &list)];
    for (source, file_revoking) in kinds {
        let fixture = Fixture::new().await.with(&format!("{source}: [from.yaml, to.yaml]"));
        let fixture = fixture
            .file("from.yaml", file_revoking("moved"))
            .file("to.yaml", file_revoking("other"));
        let gate = fixture.start().await;
        gate.save("to.yaml", "[");
        gate.wait_until_reload_fails(source).await;
        gate.reload(source, "from.yaml", file_revoking("new")).await;
        for jti in ["moved", "other", "new"] {
            assert_eq!(gate.outcome(&token(json!({"jti": jti}))).await, REVOKED, "{source} {jti}");
        }
    }
}

#[tokio::test]
async fn what_was_acknowledged_is_durable_and_in_force_before_the_gate_is_ready() {
    for (warrant, answer) in [(ALICE, REVOKED), ("{id: w, match: {status: 404}}", "404")] {
        let gate = Fixture::new().await.warrants(&[warrant]).start().await;
        let token = token_for("alice");
        let store = gate.open_store();
        store.execute_batch("BEGIN IMMEDIATE").unwrap();
        let locked = std::cell::Cell::new(true);
        let caught = async {
            assert_eq!(gate.get("/404").token(&token).outcome().await, answer);
            let early = locked.get();
            let gave_up = gate.metric("store_write_failures_total").await > 0.0;
            assert!(!early || gave_up, "the {answer} did not wait for the store");
        };
        tokio::join!(caught, async {
            gate.wait_for_audit(json!({"event": "interception"})).await;
            assert_eq!(gate.outcome(&token_for("bob")).await, OK);
            locked.set(false);
            store.execute_batch("ROLLBACK").unwrap();
        });
        assert_eq!(gate.kill().warrants(&[]).start().await.outcome(&token).await, REVOKED);
    }
}

#[tokio::test]
async fn no_token_or_secret_is_logged_or_stored_and_no_client_learns_of_a_warrant() {
    const BEARER: &str = "a-bearer-token-to-look-for";
    let remote_key = Key::named("k");
    let provider = MockProvider::start(Transport::Plain).await;
    provider.publish(&[&remote_key]);
    let secret = "keys: {primary: {file: secret.key, alg: HS256}}";
    let remote = format!("jwks_url: '{}/jwks', bearer_token_file: bearer", provider.url);
    let issuers = format!(
        "issuers:
        - {{issuer: '{ISSUER}', audiences: orders, {secret}}}
        - {{issuer: remote, audiences: orders, {remote}}}"
    );
    let fixture = Fixture::new()
        .await
        .env("BAILIFF_LOG", "trace")
        .with_http2_upstream()
        .with("audit: {allowed: true}")
        .with("tokens: {cookie: tok}")
        .with(&issuers)
        .file("bearer", BEARER);
    let fixture = fixture.warrants(&[
        "{id: case-one, reason: informant, match: {subject: alice}}",
        "{id: case-two, reason: informant, action: deny, match: {subject: bob}}",
    ]);
    let mut gate = fixture.start().await;
    gate.wait_until_ready().await;
    assert_eq!(provider.last().header("authorization"), [format!("Bearer {BEARER}")]);
    let remote_token = remote_key.token(json!({"iss": "remote", "sub": "dave"}));
    assert_eq!(gate.outcome(&remote_token).await, OK);
    // A key that the gate doesn't know makes it fetch again, and this time the fetch fails.
    provider.page("/jwks", 401, &[], format!("Bearer {BEARER} is not accepted"));
    let unknown_key_token = Key::named("unknown").token(json!({"iss": "remote"}));
    assert_eq!(gate.outcome(&unknown_key_token).await, INVALID);

    let tokens = [
        token(json!({"jti": null})),
        remote_token,
        unknown_key_token,
        token_for("bob"),
        token_for("carol"),
        token(json!({"exp": 1})),
        token(json!({"aud": "other"})),
        Key::secret([7; 32]).token(json!({})),
    ];
    let mut printed = String::new();
    for token in &tokens {
        for http2 in [false, true] {
            for request in [
                gate.get(&format!("/a/{token}?access_token={token}")).token(token),
                gate.get("/")
                    .header("cookie", &format!("tok={token}"))
                    .header("x-request-id", token),
                gate.get("/").header("x-request-id", &token[..128]),
                gate.get("/").token(token).header("content-type", "application/grpc"),
                gate.get("/").token(&format!("{token}.")),
            ] {
                let reply = format!("{:?}", request.http2(http2).await);
                assert_not_contains(&reply, "case-");
                assert_not_contains(&reply, "informant");
                printed += &reply;
            }
        }
        send_garbage_with(gate.address, token).await;
        printed += &gate.explain(token, &[]).await;
    }
    gate.save("revoked.txt", format!("{}\n", tokens[0]));
    gate.wait_until_reload_fails("revocations").await;
    gate.save("revoked.txt", format!("t1 {}\n", tokens[0]));
    gate.wait_for_log("the expiry").await;
    gate.save(
        "warrants.yaml",
        warrants(&[&format!("{{id: w, match: {{token_id: {}}}}}", tokens[0])]),
    );
    gate.save("secret.key", &SECRET[..20]);
    for source in ["warrants", "keys"] {
        gate.wait_until_reload_fails(source).await;
    }
    printed += &(gate.validation_errors().await + &gate.ops("/metrics").await.text());
    gate.stop().await;
    for message in ["client connection ended", "key fetch ended"] {
        gate.wait_for_log_line(json!({"level": "DEBUG", "message": message})).await;
    }
    printed += &(gate.process.stdout() + &gate.process.stderr());
    printed += &gate.stored_text();
    for part in tokens.iter().flat_map(|token| token.split('.')).chain([&SECRET[..20], BEARER]) {
        assert!(!printed.contains(part), "{part} leaked");
    }
}

#[tokio::test]
async fn what_a_client_can_grow_is_bounded_and_a_full_list_forgets_nothing() {
    let fixture =
        Fixture::new().await.with("limits: {interceptions: 2}").with("tokens: {cache: 10}");
    let mut gate = fixture.warrants(&[ALICE]).start().await;
    let tokens = [(); 4].map(|()| token_for("alice"));
    for token in &tokens {
        assert_eq!(gate.outcome(token).await, REVOKED);
    }
    assert_eq!(gate.metric("revocation_list_full").await, 1.0);
    assert_eq!(gate.metric(r#"revocations{source="intercepted"}"#).await, 2.0);
    gate.wait_for_log("the revocation list is full").await;
    gate.set_warrants(&[]).await;
    for token in &tokens[..2] {
        assert_eq!(gate.outcome(token).await, REVOKED);
    }

    let series = gate.ops("/metrics").await.text().lines().count();
    for number in 0..40 {
        let name = format!("chosen{number}");
        let request = || gate.request(&name, &format!("/{name}")).header("host", &name);
        assert_eq!(request().token(&token_for(&name)).outcome().await, OK);
        assert_eq!(request().token(&token(json!({"iss": name}))).outcome().await, INVALID);
    }
    let metrics = gate.ops("/metrics").await.text();
    assert_not_contains(&metrics, "chosen");
    assert_eq!(metrics.lines().count(), series);
    assert!(gate.metric("token_cache_entries").await <= 10.0);

    gate.reconfigure("tokens: {cache_mib: 1}").await;
    for _ in 0..60 {
        assert_eq!(gate.outcome(&token(json!({"padding": "x".repeat(20_000)}))).await, OK);
    }
    assert!(gate.metric("token_cache_bytes").await <= f64::from(1 << 20));
    assert!(gate.metric("token_cache_entries").await < 40.0);
}

#[tokio::test]
async fn only_a_thousand_warrants_get_a_series_of_their_own() {
    let list = (0..1010).map(|id| format!("{{id: w{id}, action: log, match: {{subject: alice}}}}"));
    let list = Vec::from_iter(list);
    let fixture =
        Fixture::new().await.warrants(&list.iter().map(String::as_str).collect::<Vec<_>>());
    let gate = fixture.start().await;
    assert_eq!(gate.outcome(&token_for("alice")).await, OK);
    assert_eq!(gate.ops("/metrics").await.text().matches("warrant_hits_total{").count(), 1001);
}
