//! Tests what each type of event and each kind of subject ends, and what it leaves alone.

use super::*;

const OAUTH: &str = "https://schemas.openid.net/secevent/oauth/event-type";

#[tokio::test]
async fn every_event_that_ends_access_does_so_in_each_spelling() {
    let authority = start("").await;
    let bystander = login(&authority, json!({"sub": "bob"})).await;
    let mut types = vec![
        format!("{CAEP}/session-revoked"),
        format!("{CAEP}/credential-change"),
        format!("{CAEP}/credential-compromise"),
        format!("{OAUTH}/tokens-revoked"),
    ];
    for name in ["disabled", "purged", "deleted", "credential-change-required"] {
        types.push(format!("{RISC}/account-{name}"));
    }
    types.extend([format!("{RISC}/sessions-revoked"), format!("{RISC}/credential-compromise")]);
    let drafts: Vec<_> = types.iter().map(|uri| uri.replace("https:", "http:")).collect();
    for uri in types.iter().chain(&drafts) {
        let named = login(&authority, json!({"sub": uri})).await;
        assert_eq!(
            push(&authority, events_about(user(uri), json!({uri: {}}))).await.0,
            202,
            "{uri}"
        );
        assert_outcomes(&authority, &[(&named, REVOKED), (&bystander, OK)]).await;
        authority.wait_for_audit(json!({"event": "signal_applied", "type": uri})).await;
    }
}

#[tokio::test]
async fn an_event_that_ends_nothing_is_logged_with_the_reason_and_no_secret() {
    let authority = start("").await;
    let alice = login(&authority, json!({})).await;
    let ssf = "https://schemas.openid.net/secevent/ssf/event-type";
    let refresh_token = json!({
        "subject_type": "oauth_token", "token_type": "refresh_token",
        "token_identifier_alg": "prefix", "token": "sixteen-letters!",
    });
    for (uri, payload, why) in [
        (format!("{CAEP}/credential-change"), json!({"change_type": "create"}), "was added"),
        (format!("{CAEP}/session-established"), json!({}), "ends no access"),
        (format!("{RISC}/account-enabled"), json!({}), "ends no access"),
        ("https://vendor.example/account-disabled".into(), json!({}), "ends no access"),
        (format!("{RISC}/verification"), json!({"state": alice[1]}), "tests the stream"),
        (format!("{ssf}/verification"), json!({"state": "ping"}), "tests the stream"),
        (format!("{OAUTH}/token-revoked"), json!({"subject": refresh_token}), "`jti`"),
    ] {
        let signal = events_about(user("alice"), json!({&uri: payload}));
        assert_eq!(push(&authority, signal).await.0, 202, "{uri}");
        let line = authority.wait_for_audit(json!({"event": "signal_ignored", "type": uri})).await;
        assert_contains(&text(&line["why"]), why);
        assert_eq!(line["sender"], ISSUER);
    }
    assert_outcomes(&authority, &[(&alice, OK)]).await;
    authority.wait_for_audit(json!({"event": "signal_ignored", "state": "ping"})).await;
    assert_not_contains(&authority.process.stdout(), "sixteen-letters");
    assert_not_contains(&authority.process.stdout(), "eyJ");
}

#[tokio::test]
async fn a_credential_that_is_changed_or_taken_away_ends_the_users_tokens() {
    let authority = start("").await;
    for change in ["update", "revoke", "delete", "unheard-of"] {
        let named = login(&authority, json!({"sub": change})).await;
        let events = json!({format!("{CAEP}/credential-change"): {"change_type": change}});
        assert_eq!(push(&authority, events_about(user(change), events)).await.0, 202);
        assert_outcomes(&authority, &[(&named, REVOKED)]).await;
    }
}

#[tokio::test]
async fn a_revoked_token_ends_alone() {
    let authority = start("").await;
    let named = login(&authority, json!({"jti": "t1"})).await;
    let other = login(&authority, json!({})).await;
    let subject = json!({"subject_type": "jwt-id", "iss": ISSUER, "jti": "t1"});
    let signal = events_about(subject, json!({format!("{OAUTH}/token-revoked"): {}}));
    assert_eq!(push(&authority, signal).await.0, 202);
    assert_outcomes(&authority, &[(&named, REVOKED), (&other, OK)]).await;
}

#[tokio::test]
async fn each_event_of_a_signal_counts_even_if_another_is_refused() {
    let authority = start("").await;
    let alice = login(&authority, json!({})).await;
    let bob = login(&authority, json!({"sub": "bob"})).await;
    let carol = login(&authority, json!({"sub": "carol"})).await;
    let mut events = json!({
        format!("{CAEP}/credential-change"): {"subject": user("carol"), "change_type": "create"},
        format!("{CAEP}/session-revoked"): {"subject": user("alice")},
        format!("{RISC}/account-disabled"): {"subject": user("bob")},
    });
    assert_eq!(push(&authority, events_about(Value::Null, events.clone())).await.0, 202);
    assert_outcomes(&authority, &[(&alice, REVOKED), (&bob, REVOKED), (&carol, OK)]).await;

    let phone = json!({"format": "phone_number", "phone_number": "+12065550100"});
    events[format!("{CAEP}/session-revoked")]["subject"] = phone;
    events[format!("{RISC}/account-disabled")]["subject"] = user("carol");
    assert_eq!(push(&authority, events_about(Value::Null, events)).await.0, 400);
    assert_outcomes(&authority, &[(&carol, REVOKED)]).await;
    let uri = format!("{CAEP}/session-revoked");
    authority.wait_for_audit(json!({"event": "signal_ignored", "type": uri})).await;
}

#[tokio::test]
async fn a_logout_ends_its_session_though_the_client_has_another_sub_for_the_user() {
    let authority = start("").await;
    let named = login(&authority, json!({"sid": "s1"})).await;
    let other = login(&authority, json!({"sid": "s2"})).await;
    assert_eq!(
        log_out(&authority, &logout_token(json!({"sub": "pairwise", "sid": "s1"}))).await,
        OK
    );
    assert_outcomes(&authority, &[(&named, REVOKED), (&other, OK)]).await;
}

#[tokio::test]
async fn a_later_token_with_the_id_of_an_ended_session_passes() {
    let authority = start("").await;
    let earlier = login(&authority, json!({"sid": "s1", "scope": "offline_access"})).await;
    // Keycloak adds a member that is no object to `events`.
    let events = json!({LOGOUT: {}, "revoke_offline_access": true});
    let logout = logout_token(json!({"sid": "s1", "iat": now() - 30, "events": events}));
    assert_eq!(log_out(&authority, &logout).await, OK);
    let later = login(&authority, json!({"sid": "s1", "iat": now()})).await;
    assert_eq!(log_out(&authority, &logout).await, OK);
    assert_outcomes(&authority, &[(&earlier, REVOKED), (&later, OK)]).await;
}

#[tokio::test]
async fn a_login_after_the_event_outlives_a_signal_that_is_sent_late() {
    let authority = start("").await;
    let happened = now() - 168;
    for (sub, timestamp, toe) in [
        ("seconds", json!(happened), Value::Null),
        ("milliseconds", json!(happened * 1000 + 643), Value::Null),
        ("toe", Value::Null, json!(happened)),
    ] {
        let earlier = login(&authority, json!({"sub": sub, "iat": happened})).await;
        let later = login(&authority, json!({"sub": sub})).await;
        let events = json!({format!("{CAEP}/session-revoked"): {"event_timestamp": timestamp}});
        let signal = event("", json!({"sub_id": user(sub), "events": events, "toe": toe}));
        assert_eq!(push(&authority, signal).await.0, 202);
        assert_outcomes(&authority, &[(&earlier, REVOKED), (&later, OK)]).await;
    }
}

#[tokio::test]
async fn a_user_in_a_tenant_ends_in_no_other_tenant() {
    let authority = start("").await;
    let in_a = login(&authority, json!({"tenant": "a"})).await;
    let in_b = login(&authority, json!({"tenant": "b"})).await;
    let in_none = login(&authority, json!({})).await;
    let colleague = login(&authority, json!({"sub": "bob", "tenant": "a"})).await;
    let subject = json!({"format": "complex", "user": user("alice"), "tenant": opaque("a")});
    assert_eq!(revoke_sessions(&authority, subject).await, 202);
    let outcomes = [(&in_a, REVOKED), (&in_none, REVOKED), (&in_b, OK), (&colleague, OK)];
    assert_outcomes(&authority, &outcomes).await;
}

#[tokio::test]
async fn a_tenant_alone_ends_that_tenant_at_that_issuer() {
    let authority = start("claims: {tenant: org}").await;
    let in_a = login(&authority, json!({"org": "a"})).await;
    let in_b = login(&authority, json!({"org": "b"})).await;
    let in_none = login(&authority, json!({})).await;
    let elsewhere = login(&authority, json!({"iss": OTHER, "org": "a"})).await;
    let subject = json!({"format": "complex", "tenant": user("a")});
    assert_eq!(revoke_sessions(&authority, subject).await, 202);
    assert_outcomes(&authority, &[(&in_a, REVOKED), (&in_b, OK), (&in_none, OK), (&elsewhere, OK)])
        .await;
}

#[tokio::test]
async fn a_member_that_cannot_be_judged_is_reported_and_never_widens_to_a_tenant() {
    let authority = start("").await;
    let alice = login(&authority, json!({"tenant": "a"})).await;
    let bob = login(&authority, json!({"sub": "bob", "tenant": "a"})).await;
    let foreign = json!({"format": "iss_sub", "iss": OTHER, "sub": "alice"});
    for (member, identifier) in [
        ("device", opaque("laptop")),
        ("group", opaque("clerks")),
        ("user", foreign),
        ("user", user(" ")),
        ("user", json!("alice")),
        ("session", json!({})),
    ] {
        let subject = json!({"format": "complex", member: identifier, "tenant": opaque("a")});
        assert_eq!(revoke_sessions(&authority, subject).await, 400, "{member}");
    }
    assert_outcomes(&authority, &[(&alice, OK), (&bob, OK)]).await;

    let subject = json!({"user": user("alice"), "device": opaque("laptop"), "tenant": opaque("a")});
    assert_eq!(revoke_sessions(&authority, subject).await, 202);
    assert_outcomes(&authority, &[(&alice, REVOKED), (&bob, OK)]).await;
    authority.wait_for_audit(json!({"event": "signal_applied", "unjudged": ["device"]})).await;
}

#[tokio::test]
async fn keycloaks_session_named_all_is_every_session_of_the_user() {
    let authority = start("").await;
    let first = login(&authority, json!({"sid": "s1"})).await;
    let second = login(&authority, json!({"sid": "s2"})).await;
    let bob = login(&authority, json!({"sub": "bob", "sid": "s3"})).await;
    let subject = json!({"format": "complex", "user": user("alice"), "session": opaque("ALL")});
    assert_eq!(revoke_sessions(&authority, subject).await, 202);
    assert_outcomes(&authority, &[(&first, REVOKED), (&second, REVOKED), (&bob, OK)]).await;
}

#[tokio::test]
async fn an_email_ignores_case_in_whichever_claim_the_issuer_keeps_it() {
    let authority = start("claims: {email: upn}").await;
    let alice = login(&authority, json!({"upn": "Alice@corp.example"})).await;
    let bob = login(&authority, json!({"sub": "bob", "upn": "bob@corp.example"})).await;
    let subject = json!({"format": "email", "email": "alice@CORP.example"});
    assert_eq!(revoke_sessions(&authority, subject).await, 202);
    assert_outcomes(&authority, &[(&alice, REVOKED), (&bob, OK)]).await;
}

#[tokio::test]
async fn no_users_name_escapes_a_signal() {
    let authority = start("").await;
    let bystander = login(&authority, json!({"sub": "padded"})).await;
    for sub in ["auth0|602e93db", "007", "null", "*", " padded ", "a\"b\\c\n", "a,b", "é\u{2028}"]
    {
        let named = login(&authority, json!({"sub": sub})).await;
        assert_eq!(log_out(&authority, &logout_token(json!({"sub": sub, "sid": ""}))).await, OK);
        assert_outcomes(&authority, &[(&named, REVOKED), (&bystander, OK)]).await;
    }
    assert_eq!(revoke_sessions(&authority, user("a\0b")).await, 202);
    assert_eq!(revoke_sessions(&authority, json!({"format": "email", "email": "*@x"})).await, 202);
    assert_outcomes(&authority, &[(&bystander, OK)]).await;
}

#[tokio::test]
async fn a_login_after_a_logout_opens_a_session_though_the_providers_clock_runs_ahead() {
    let authority = start("").await;
    let ahead = now() + 20;
    assert_eq!(log_out(&authority, &logout_token(json!({"iat": ahead}))).await, OK);
    let later = login(&authority, json!({"iat": ahead + 1})).await;
    assert_outcomes(&authority, &[(&later, OK)]).await;
}
