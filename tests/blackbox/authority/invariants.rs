//! Tests each rule of `docs/security.md` that concerns the authority.

use crate::support::*;

const WARRANTS: &str = r#"path "warrants/*" { capabilities = ["update", "delete"] }"#;

/// Creates a service or batch token that may issue and lift warrants.
async fn responder(authority: &Authority, kind: &str) -> String {
    authority.write("/v1/sys/policies/acl/responder", json!({"policy": WARRANTS})).await;
    authority.create_token(json!({"policies": ["responder"], "type": kind})).await
}

#[tokio::test]
async fn a_token_caught_by_its_own_broad_warrant_can_lift_it_until_it_is_revoked() {
    let authority = Authority::start("").await;
    for kind in ["service", "batch"] {
        for revoked in [false, true] {
            let token = responder(&authority, kind).await;
            let request = |method| authority.api(method, "/v1/warrants/broad").token(&token);
            let caught = async || authority.events(json!({"event": "interception"})).await.len();
            let before = caught().await;
            request("PUT").json(json!({"match": {"everything": true}})).await.success();
            assert_eq!(authority.outcome(&token).await, REVOKED);
            wait_until("the gate has reported", async || caught().await > before).await;
            if revoked {
                authority.write("/v1/revocations", json!({"token": token})).await;
            }
            let expected = if revoked { VAULT_DENIED } else { "204" };
            assert_eq!(request("DELETE").outcome().await, expected, "{kind}");
        }
        assert_eq!(authority.as_root("DELETE", "/v1/warrants/broad").await.status, 204);
    }
}

#[tokio::test]
async fn issuing_a_warrant_shields_no_token_from_revocation() {
    let authority = Authority::start("").await;
    let by_api = responder(&authority, "batch").await;
    let by_file = responder(&authority, "service").await;
    for (id, token) in [("one", &by_api), ("two", &by_file)] {
        let request = authority.api("PUT", &format!("/v1/warrants/{id}")).token(token);
        request.json(json!({"match": {"subject": "nobody"}})).await.success();
    }
    authority.write("/v1/revocations", json!({"token": by_api})).await;
    let created = authority.events(json!({"event": "token_created"})).await;
    let lease = text(&created.last().unwrap()["lease"]);
    let token_id = lease.rsplit('/').next().unwrap();
    authority.reload("revocations", "revoked.txt", format!("{token_id}\n")).await;
    for token in [&by_api, &by_file] {
        assert_eq!(lookup_self(&authority, token).await, VAULT_DENIED);
    }
}

#[tokio::test]
async fn a_new_password_ends_batch_tokens_too() {
    let authority = Authority::start("").await;
    let user = "/v1/auth/userpass/users/alice";
    let log_in = async |password| {
        let request = authority.api("POST", "/v1/auth/userpass/login/alice");
        text(&request.json(json!({"password": password})).await.success()["auth"]["client_token"])
    };
    authority.write(user, json!({"password": "old", "token_type": "batch"})).await;
    let old = log_in("old").await;
    assert_eq!(authority.outcome(&old).await, OK);
    authority.write(&format!("{user}/password"), json!({"password": "new"})).await;
    assert_eq!(lookup_self(&authority, &old).await, VAULT_DENIED);
    assert_eq!(authority.outcome(&old).await, REVOKED);
    assert_eq!(authority.outcome(&log_in("new").await).await, OK);
}

#[tokio::test]
async fn no_secret_is_logged_or_stored_in_the_clear() {
    let traced =
        async || Fixture::new().await.env("BAILIFF_LOG", "trace").with("audit: {allowed: true}");
    let mut authority =
        Authority::init(traced().await.authority("profiles: {web: {reuse_grace: 1m}}")).await;
    let mut follower = authority.start_follower(traced().await).await;
    let password = "a-password-to-look-for";
    let kept = "a-cubbyhole-value-to-look-for";
    authority.write("/v1/auth/userpass/users/alice", json!({"password": password})).await;
    let mut login_tokens = Vec::new();
    for http2 in [false, true] {
        let login = authority.api("POST", "/v1/auth/userpass/login/alice").http2(http2);
        let reply = login.json(json!({"password": password})).await.success();
        login_tokens.push(text(&reply["auth"]["client_token"]));
    }
    authority.write("/v1/cubbyhole/note", json!({"value": kept})).await;
    authority.write("/v1/auth/approle/role/app", json!({})).await;
    let secret_id = authority.write("/v1/auth/approle/role/app/secret-id", json!({})).await;
    let first = authority.log_in(json!({"sub": "alice"})).await;
    let second = TokenPair::from_json(&authority.refresh(&first.refresh).await.success());
    let mut secrets = vec![password.into(), kept.into(), text(&secret_id["data"]["secret_id"])];
    secrets.push(std::fs::read_to_string(authority.path("state/seal.key")).unwrap().trim().into());
    let tokens = [
        authority.root.clone(),
        follower.read_file("gate.token"),
        responder(&authority, "service").await,
        responder(&authority, "batch").await,
        first.access,
        first.refresh,
        second.access,
        second.refresh,
    ];
    for token in tokens.into_iter().chain(login_tokens) {
        for http2 in [false, true] {
            for request in [
                authority.get("/").token(&token),
                follower.get("/").token(&token),
                authority.api("GET", &format!("/v1/sys/policy/{token}")).token(&token),
                authority.api("GET", &format!("/v1/sys/policy/{token}")),
                authority.as_root("GET", &format!("/v1/jwt/creds/{token}")),
            ] {
                request.http2(http2).await;
            }
        }
        send_garbage_with(authority.api, &token).await;
        secrets.push(token.rsplit('.').next().unwrap().into());
    }
    follower.wait_for_audit(json!({"event": "allowed", "subject": "alice"})).await;

    let mut seen = String::new();
    // The authority stops first, so that the follower logs the end of its feed.
    for (gate, message) in
        [(&mut authority.gate, "client connection ended"), (&mut follower, "feed connection ended")]
    {
        gate.wait_for_log_line(json!({"level": "DEBUG", "message": message})).await;
        seen += &gate.ops("/metrics").await.text();
        gate.stop().await;
        seen += &(gate.process.stdout() + &gate.process.stderr() + &gate.stored_text());
    }
    assert_contains(&seen, "session_refreshed");
    for secret in secrets.iter().map(String::as_str).chain(["$argon2", "PRIVATE KEY"]) {
        assert!(!seen.contains(secret), "{secret} leaked");
    }
}

#[tokio::test]
async fn a_warrant_or_a_revocation_stops_an_actor_a_login_and_a_logout_of_other_devices() {
    let key = Key::named("k");
    let authority = Authority::init(Fixture::new().await.jwks_issuer(&[&key]).authority("")).await;
    authority.write("/v1/sys/auth/ci", json!({"type": "jwt"})).await;
    authority.write("/v1/auth/ci/config", json!({"jwt_validation_pubkeys": [key.public]})).await;
    let role = json!({"role_type": "jwt", "user_claim": "sub", "bound_audiences": ["orders"]});
    authority.write("/v1/auth/ci/role/r", role).await;
    let user = authority.log_in(json!({"sub": "alice"})).await;
    authority.set_warrants(&["{id: w, action: deny, match: {subject: wanted}}"]).await;
    let listed = format!("listed\n{}\n", text(&claims_of(&user.refresh)["jti"]));
    authority.reload("revocations", "revoked.txt", listed).await;
    for (claims, refusal) in [
        (json!({"sub": "worker"}), None),
        (json!({"sub": "wanted"}), Some("the request is denied")),
        (json!({"sub": "worker", "jti": "listed"}), Some("the token has been revoked")),
        (
            json!({"sub": "worker", "bound_cidrs": "192.0.2.0/24"}),
            Some("the token may not be used from this address"),
        ),
    ] {
        let jwt = key.token(claims.clone());
        let acted = authority.exchange(&user.access, &[("actor_token", &jwt)]).await;
        let login =
            authority.api("POST", "/v1/auth/ci/login").json(json!({"role": "r", "jwt": jwt}));
        let expected = match refusal {
            None => [OK.into(), OK.into()],
            Some(message) => [BAD_REQUEST.into(), format!("403 {message}")],
        };
        assert_eq!([acted.outcome(), login.outcome().await], expected, "{claims}");
        assert_eq!(acted.json()["error_description"].as_str(), refusal);
    }
    let logout = authority.api("POST", "/authn/logout-all").token(&user.refresh);
    assert_eq!(logout.outcome().await, "401 token_revoked");
    assert_eq!(authority.outcome(&user.access).await, OK);
}

#[tokio::test]
async fn a_renewal_by_another_heeds_revocations_and_only_the_warrants_about_the_token() {
    let authority = Authority::start("").await;
    let made = authority.write("/v1/auth/token/create", json!({"policies": "default"})).await;
    let renewals = async || {
        let renew = |route: &str, body| {
            authority.as_root("POST", &format!("/v1/auth/token/{route}")).json(body)
        };
        let by_token = renew("renew", json!({"token": made["auth"]["client_token"]})).await;
        let by_accessor = renew("renew-accessor", json!({"accessor": made["auth"]["accessor"]}));
        [by_token.outcome(), by_accessor.outcome().await]
    };
    let created = authority.events(json!({"event": "token_created"})).await;
    let lease = text(&created.last().unwrap()["lease"]);
    let id = lease.rsplit('/').next().unwrap();
    for (also, outcome) in [("", VAULT_DENIED), ("ip: 127.0.0.1", OK)] {
        let warrant = format!("{{id: w, action: deny, match: {{token_id: '{id}', {also}}}}}");
        authority.set_warrants(&[&warrant]).await;
        assert_eq!(renewals().await, [outcome; 2], "{also}");
    }
    authority.reload("revocations", "revoked.txt", format!("{id}\n")).await;
    assert_eq!(renewals().await, [VAULT_DENIED; 2]);
}

#[tokio::test]
async fn the_authority_believes_x_forwarded_for_only_from_trusted_proxies() {
    let mut authority = Authority::start("").await;
    let pair = authority.log_in(json!({"sub": "alice", "bound_cidrs": "192.0.2.0/24"})).await;
    for (proxy, outcome) in [("10.0.0.1", "401 address_not_allowed"), ("127.0.0.1", OK)] {
        authority.reconfigure(&format!("trusted_proxies: [{proxy}]")).await;
        let refresh = authority.refresh(&pair.refresh).header("x-forwarded-for", "192.0.2.1");
        assert_eq!(refresh.outcome().await, outcome, "{proxy}");
    }
}

#[tokio::test]
async fn a_warrant_is_in_force_when_it_is_acknowledged_however_long_it_takes_to_index() {
    let authority = Authority::start("").await;
    let subjects = Vec::from_iter((0..10_000).map(|n| format!("u{n}")));
    let token = token_for("u7");
    authority.write("/v1/warrants/w", json!({"match": {"subject": subjects}})).await;
    assert_eq!(authority.outcome(&token).await, REVOKED);
}

#[tokio::test]
async fn a_gate_accepts_no_token_until_it_has_heard_from_its_authority() {
    let silent = MockServer::start(Transport::Plain, |_| std::future::pending()).await;
    let follow = format!("follow: {{urls: ['{}'], token_file: gate.token}}", silent.url);
    let fixture = Fixture::new().await.file("gate.token", format!("s.{}", "a".repeat(32)));
    let gate = fixture.with(&follow).start().await;
    assert_eq!(gate.outcome(&token_for("alice")).await, "503 state_unavailable");
}

#[tokio::test]
async fn no_refusal_by_the_authority_names_its_warrant() {
    let authority = Authority::start("").await;
    let pair = authority.log_in(json!({"sub": "alice"})).await;
    let service = authority.create_token(json!({"policies": ["default"]})).await;
    let broad_warrant =
        "{id: case-one, reason: informant, action: deny, match: {everything: true}}";
    authority.set_warrants(&[broad_warrant]).await;
    for (request, outcome) in [
        (authority.api("GET", "/v1/auth/token/lookup-self").token(&service), VAULT_DENIED),
        (authority.refresh(&pair.refresh), "401 request_denied"),
        (authority.exchange(&token_for("alice"), &[]), BAD_REQUEST),
    ] {
        let reply = request.await;
        assert_eq!(reply.outcome(), outcome);
        for secret in ["case-one", "informant"] {
            assert_not_contains(&format!("{reply:?}"), secret);
        }
    }
}

#[tokio::test]
async fn what_a_caller_can_grow_is_bounded() {
    let authority = Authority::start("").await;
    let write = async |name: usize, bytes| {
        let request = authority.as_root("POST", &format!("/v1/cubbyhole/chosen{name}"));
        request.json(json!({"value": "x".repeat(bytes)})).outcome().await
    };
    assert_eq!(write(0, 1 << 20).await, "413 the request's body is larger than the limit of 1 MiB");
    // In their stored form, six of these values leave no room for a seventh in 8 MiB.
    for name in 0..6 {
        assert_eq!(write(name, 1_000_000).await, "204");
    }
    let full = "400 the cubbyhole is at its limit of 1,000 entries or 8 MiB";
    assert_eq!(write(6, 1_000_000).await, full);
    assert_eq!(
        authority.as_root("GET", "/v1/chosen").outcome().await,
        "404 there is no such route; /openapi.yaml lists them, with only a part of Vault's API"
    );
    assert_not_contains(&authority.ops("/metrics").await.text(), "chosen");
}

#[tokio::test]
async fn an_opaque_token_is_not_taken_for_a_request_id() {
    let authority = Authority::start("").await;
    for request in [authority.get("/"), authority.api("GET", "/v1/auth/token/lookup-self")] {
        let reply = request.header("x-request-id", &authority.root).await;
        authority.wait_for_audit(json!({"request_id": reply.header("x-request-id")})).await;
    }
    assert!(!authority.process.stdout().contains(&authority.root), "the token leaked");
}

#[tokio::test]
async fn revocation_warrants_and_bindings_apply_to_refresh_renewal_and_exchange() {
    let fixture = Fixture::new().await.with("trusted_proxies: [127.0.0.1]");
    let areas = "area_mode: additive, entry_area: hall, areas: {hall: {to: [hall]}}";
    let authority = Authority::init(fixture.authority(areas)).await;
    let bound = json!({"sub": "alice", "bound_cidrs": "192.0.2.0/24"});
    authority.write("/v1/auth/token/roles/r", json!({"token_bound_cidrs": "192.0.2.0/24"})).await;
    let tokens = async || {
        let pair = authority.log_in(bound.clone()).await;
        let body = json!({"policies": "default"});
        let made = authority.write("/v1/auth/token/create/r", body).await;
        [pair.access, pair.refresh, token(bound.clone()), text(&made["auth"]["client_token"])]
    };
    let outcomes = async |[access, refresh, outside, service]: &[String; 4], from: &str| {
        let requests = [
            authority.exchange(access, &[("area", "hall")]),
            authority.exchange(access, &[("actor_token", &authority.root)]),
            authority.exchange(outside, &[]),
            authority.refresh(refresh),
            authority.api("POST", "/v1/auth/token/renew-self").token(service),
        ];
        let sent =
            requests.map(async |request| request.header("x-forwarded-for", from).outcome().await);
        futures_util::future::join_all(sent).await
    };
    let allowed = [OK; 5];
    let refused = |refresh| [BAD_REQUEST, BAD_REQUEST, BAD_REQUEST, refresh, VAULT_DENIED];
    let first = tokens().await;
    assert_eq!(outcomes(&first, "198.51.100.1").await, refused("401 address_not_allowed"));
    assert_eq!(outcomes(&first, "192.0.2.1").await, allowed);

    let listed = tokens().await;
    let ids: Vec<_> = listed[..3].iter().map(|jwt| text(&claims_of(jwt)["jti"]) + "\n").collect();
    authority.reload("revocations", "revoked.txt", ids.concat()).await;
    authority.write("/v1/revocations", json!({"token": listed[3]})).await;
    assert_eq!(outcomes(&listed, "192.0.2.1").await, refused(SESSION_ENDED));

    for (action, at_first, afterwards) in [
        ("deny", refused("401 request_denied"), allowed),
        ("revoke", refused(SESSION_ENDED), refused(SESSION_ENDED)),
    ] {
        let caught = tokens().await;
        authority
            .set_warrants(&[&format!("{{id: w, action: {action}, match: {{ip: 192.0.2.1}}}}")])
            .await;
        assert_eq!(outcomes(&caught, "192.0.2.1").await, at_first, "{action}");
        assert_eq!(outcomes(&caught, "192.0.2.2").await, afterwards, "{action}");
    }
}
