//! Tests what ends with a token, and what goes on.

use crate::support::*;

async fn assert_all_pass(authority: &Authority, tokens: &[(&str, String)]) {
    for (kind, token) in tokens {
        assert_eq!(authority.outcome(token).await, OK, "{kind}");
    }
}

async fn assert_all_ended(authority: &Authority, tokens: &[(&str, String)]) {
    for (kind, token) in tokens {
        let outcome = authority.outcome(token).await;
        assert!([REVOKED, INVALID, DENIED].contains(&outcome.as_str()), "{kind}: {outcome}");
    }
}

#[tokio::test]
async fn revoking_a_providers_token_ends_each_kind_of_token_from_it_at_every_gate() {
    let authority = Derivations::start("").await;
    let follower = authority.start_follower(Fixture::new().await).await;
    let stolen = authority.provider.token(json!({}));
    let ended = authority.derive_each_kind(&stolen).await;
    let other_login = authority.derive_each_kind(&authority.provider.token(json!({}))).await;
    for (kind, token) in &ended {
        assert_eq!(follower.outcome(token).await, OK, "{kind}");
    }

    assert_contains(&authority.cli_with_input("revoke", &stolen).await.stdout, "Revoked");
    assert_all_ended(&authority, &ended).await;
    for (kind, token) in &ended {
        wait_until(kind, async || follower.outcome(token).await != OK).await;
    }
    assert_all_pass(&authority, &other_login).await;
}

#[tokio::test]
async fn a_holders_own_revocation_of_an_access_token_ends_only_that_token() {
    let authority = Derivations::start("").await;
    let outside = authority.provider.token(json!({}));
    let derived = authority.derive_each_kind(&outside).await;
    let ((_, access), others) = derived.split_last().unwrap();
    for token in [&outside, access] {
        authority.api("POST", "/oauth/revoke").form(&[("token", token)]).await.success();
        assert_eq!(authority.outcome(token).await, REVOKED);
        assert_all_pass(&authority, others).await;
    }
}

#[tokio::test]
async fn revoking_an_access_token_ends_what_came_from_it_and_the_session_goes_on() {
    let authority = Derivations::start("").await;
    let alice = session(&authority, "alice").await;
    let bob = session(&authority, "bob").await;
    let courier = authority.service("courier").await;
    let stolen = &alice.access;
    let area = exchanged(&authority, stolen, &[("area", "billing")]).await;
    let derived = [
        ("second area", exchanged(&authority, &area, &[("area", "hall")]).await),
        ("area", area),
        ("as subject", exchanged(&authority, stolen, &[("actor_token", &courier)]).await),
        ("as actor", exchanged(&authority, &bob.access, &[("actor_token", stolen)]).await),
        ("login", client_token(authority.jwt_login("own", stolen)).await),
    ];
    assert_all_pass(&authority, &derived).await;

    authority.write("/v1/revocations", json!({"token": stolen})).await;
    assert_all_ended(&authority, &derived).await;
    let refreshed = refreshed(&authority, &alice).await.access;
    assert_all_pass(&authority, &[("alice", refreshed), ("bob", bob.access), ("courier", courier)])
        .await;
}

#[tokio::test]
async fn a_lock_ends_a_leased_jwt_that_has_its_roles_subject() {
    let authority = Derivations::start("").await;
    let mut leases = Vec::new();
    for user in ["alice", "bob"] {
        let settings = json!({"password": "a long password", "token_policies": "worker"});
        authority.write(&format!("/v1/auth/userpass/users/{user}"), settings).await;
        let login = authority.api("POST", &format!("/v1/auth/userpass/login/{user}"));
        let holder = client_token(login.json(json!({"password": "a long password"}))).await;
        leases.push(authority.lease_jwt(&holder, "robot").await.success());
    }

    authority.write("/v1/users/lock", json!({"subject": "alice"})).await;
    let anybody = authority.create_token(json!({"policies": ["default"]})).await;
    for (lease, expected) in leases.iter().zip([(REVOKED, 400), (OK, 200)]) {
        let renewal = authority.api("PUT", "/v1/sys/leases/renew").token(&anybody);
        let renewal = renewal.json(json!({"lease_id": lease["lease_id"]})).await;
        let outcome = authority.outcome(&text(&lease["data"]["token"])).await;
        assert_eq!((outcome.as_str(), renewal.status), expected);
    }
}

#[tokio::test]
async fn a_providers_logout_ends_each_kind_of_token_from_its_tokens() {
    let authority = Derivations::start("").await;
    let log_in = async |subject: &str, session: &str| {
        let outside = authority.provider.token(json!({"sub": subject, "sid": session}));
        authority.derive_each_kind(&outside).await
    };
    let laptop = log_in("alice", "laptop").await;
    let phone = log_in("alice", "phone").await;
    let bobs = log_in("bob", "desktop").await;

    authority.provider_logout(json!({"sub": null, "sid": "laptop"})).await;
    assert_all_ended(&authority, &laptop).await;
    assert_all_pass(&authority, &phone).await;
    authority.provider_logout(json!({"sub": "alice"})).await;
    assert_all_ended(&authority, &phone).await;
    assert_all_pass(&authority, &bobs).await;
}

#[tokio::test]
async fn a_request_from_an_open_tab_after_a_logout_is_no_strike() {
    let authority = Derivations::start("automation: [{on: interception, for: 30m}]").await;
    let earlier = |subject| authority.provider.token(json!({"sub": subject, "iat": now() - 60}));
    let tabs = ["alice", "bob", "carol"].map(earlier);
    let alices_session = exchanged(&authority, &tabs[0], &[]).await;
    authority.provider_logout(json!({"sub": "alice", "iat": now() - 30})).await;
    authority.write("/v1/users/logout", json!({"subject": "bob"})).await;
    put_warrant(&authority, "stolen", json!({"match": {"subject": "carol"}})).await;
    for tab in [&alices_session].into_iter().chain(&tabs) {
        assert_eq!(authority.outcome(tab).await, REVOKED);
    }

    // The gate reports in order, so Carol's real strike comes last.
    let automatic = wait_for("the rule's warrant", async || {
        let mut warrants = api_warrants(&authority).await;
        warrants.retain(|warrant| warrant["issued_by"] == "automation");
        warrants.iter().any(|warrant| warrant.to_string().contains("carol")).then_some(warrants)
    });
    let automatic = automatic.await;
    assert_eq!(automatic.len(), 1, "{automatic:?}");
    wait_for_second(now() + 1).await;
    for subject in ["alice", "bob"] {
        let next_login = authority.provider.token(json!({"sub": subject}));
        assert_eq!(authority.outcome(&exchanged(&authority, &next_login, &[]).await).await, OK);
    }
}

#[tokio::test]
async fn a_leased_jwt_whose_key_is_gone_is_not_renewed() {
    let authority = Derivations::start("").await;
    let holder = authority.service("job").await;
    for rotations in [vec![json!({}), json!({})], vec![json!({"drop_old": true})]] {
        let lease = authority.lease_jwt(&holder, "job").await.success();
        let jwt = text(&lease["data"]["token"]);
        let renew = || {
            let body = json!({"lease_id": lease["lease_id"]});
            authority.as_root("PUT", "/v1/sys/leases/renew").json(body)
        };
        for rotation in rotations {
            assert_eq!([authority.outcome(&jwt).await, renew().outcome().await], [OK; 2]);
            authority.write("/v1/keys/rotate", rotation).await;
        }
        assert_eq!(authority.outcome(&jwt).await, INVALID);
        assert_eq!(renew().await.status, 400);
    }
}
