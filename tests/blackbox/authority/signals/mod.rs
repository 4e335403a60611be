//! Tests the signals that an outside issuer sends: back-channel logouts and security events.

mod events;
mod limits;
mod transmitters;

use crate::support::*;

const LOGOUT: &str = "http://schemas.openid.net/event/backchannel-logout";
const CAEP: &str = "https://schemas.openid.net/secevent/caep/event-type";
const RISC: &str = "https://schemas.openid.net/secevent/risc/event-type";
const OTHER: &str = "https://other.example";

/// Starts an authority that trusts two outside issuers. `keys` are further config keys for both.
async fn start(keys: &str) -> Authority {
    start_with(keys, "").await
}

/// The same, with further keys under `receivers`.
async fn start_with(keys: &str, receivers: &str) -> Authority {
    let keys =
        format!("audiences: orders, keys: {{primary: {{file: secret.key, alg: HS256}}}}, {keys}");
    let issuers =
        format!("issuers: [{{issuer: '{ISSUER}', {keys}}}, {{issuer: '{OTHER}', {keys}}}]");
    let receivers = format!("receivers: {{audiences: [shop], {receivers}}}");
    Authority::init(Fixture::new().await.with(&issuers).authority(&receivers)).await
}

/// Returns a session's access token, and the outside token that opened the session. That token is
/// from a minute ago, unless `claims` has an `iat`.
async fn login(authority: &Authority, mut claims: Value) -> [String; 2] {
    claims.as_object_mut().unwrap().entry("iat").or_insert((now() - 60).into());
    let outside = token(claims);
    [exchanged(authority, &outside, &[]).await, outside]
}

async fn assert_outcomes(authority: &Authority, logins: &[(&[String; 2], &str)]) {
    for (case, (tokens, outcome)) in logins.iter().enumerate() {
        let outcomes = [authority.outcome(&tokens[0]).await, authority.outcome(&tokens[1]).await];
        assert_eq!(outcomes, [*outcome; 2], "case {case}");
    }
}

fn signal(typ: &str, mut claims: Value, changes: Value) -> String {
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    Key::secret(SECRET).token_with_header(json!({"typ": typ}), claims)
}

fn logout_token(changes: Value) -> String {
    signal("logout+jwt", json!({"aud": "shop", "events": {LOGOUT: {}}}), changes)
}

fn event(name: &str, changes: Value) -> String {
    let events = json!({format!("{CAEP}/{name}"): {}});
    signal(
        "secevent+jwt",
        json!({"aud": "shop", "sub": null, "exp": null, "events": events}),
        changes,
    )
}

/// Signs a security event token with these `events`, about `subject`.
fn events_about(subject: Value, events: Value) -> String {
    event("", json!({"sub_id": subject, "events": events}))
}

fn user(sub: &str) -> Value {
    json!({"format": "iss_sub", "iss": ISSUER, "sub": sub})
}

fn opaque(id: &str) -> Value {
    json!({"format": "opaque", "id": id})
}

async fn revoke_sessions(authority: &Authority, subject: Value) -> u16 {
    push(authority, event("session-revoked", json!({"sub_id": subject}))).await.0
}

async fn log_out(authority: &Authority, token: &str) -> String {
    authority
        .api("POST", "/oauth/backchannel-logout")
        .form(&[("logout_token", token)])
        .outcome()
        .await
}

async fn push(authority: &Authority, token: String) -> (u16, Value) {
    let request =
        authority.api("POST", "/ssf/events").header("content-type", "application/secevent+jwt");
    let reply = request.body(full(token)).await;
    (reply.status, reply.json()["err"].clone())
}

#[tokio::test]
async fn a_logout_with_a_session_ends_that_session() {
    let authority = start("").await;
    let ended = login(&authority, json!({"sid": "s1"})).await;
    let other = login(&authority, json!({"sid": "s2"})).await;
    let unnamed = login(&authority, json!({})).await;
    let bobs = login(&authority, json!({"sub": "bob", "sid": "s3"})).await;
    let elsewhere = login(&authority, json!({"iss": OTHER, "sid": "s1"})).await;
    assert_eq!(log_out(&authority, &logout_token(json!({"sid": "s1"}))).await, OK);
    assert_outcomes(
        &authority,
        &[(&ended, REVOKED), (&unnamed, REVOKED), (&other, OK), (&bobs, OK), (&elsewhere, OK)],
    )
    .await;

    assert_eq!(log_out(&authority, &logout_token(json!({"sub": null, "sid": "s3"}))).await, OK);
    assert_outcomes(&authority, &[(&bobs, REVOKED), (&other, OK)]).await;
}

#[tokio::test]
async fn a_logout_that_is_late_or_repeated_ends_earlier_logins_and_no_later_one() {
    let authority = start("").await;
    let logout = logout_token(json!({"iat": now() - 30}));
    let earlier = login(&authority, json!({"sid": "s1"})).await;
    let local = session(&authority, "alice").await;
    let later = token(json!({}));
    let later = [exchanged(&authority, &later, &[]).await, later];
    for _ in 0..2 {
        assert_eq!(log_out(&authority, &logout).await, OK);
        assert_outcomes(&authority, &[(&earlier, REVOKED), (&later, OK)]).await;
    }
    assert_eq!(
        authority.exchange(&token(json!({"iat": now() - 60})), &[]).outcome().await,
        BAD_REQUEST
    );
    assert_eq!(authority.outcome(&local.access).await, OK);
    assert_eq!(api_warrants(&authority).await.len(), 1);
}

#[tokio::test]
async fn no_exchange_that_races_a_logout_outlives_it() {
    let authority = start("").await;
    for round in 0..10 {
        let user = json!({"sub": format!("u{round}")});
        let outside = token(user.clone());
        let logout = logout_token(user);
        // This session exists whatever the race does, so each round checks at least one.
        let earlier = TokenPair::from_json(&authority.exchange(&outside, &[]).await.success());
        let mut requests: Vec<_> = (0..12).map(|_| authority.exchange(&outside, &[])).collect();
        requests[round] =
            authority.api("POST", "/oauth/backchannel-logout").form(&[("logout_token", &logout)]);
        let mut replies = race(requests).await;
        assert_eq!(replies.remove(round).outcome(), OK);
        assert_ended(&authority, &earlier).await;
        for reply in replies.iter().filter(|reply| reply.outcome() != BAD_REQUEST) {
            assert_ended(&authority, &TokenPair::from_json(&reply.success())).await;
        }
    }
}

#[tokio::test]
async fn a_logout_from_a_clock_that_runs_ahead_ends_tokens_from_the_same_second() {
    let authority = start("").await;
    let ahead = json!({"iat": now() + 10});
    assert_eq!(log_out(&authority, &logout_token(ahead.clone())).await, OK);
    assert_eq!(authority.outcome(&token(ahead)).await, REVOKED);
}

#[tokio::test]
async fn a_logout_finds_its_user_when_subjects_are_read_from_another_claim() {
    let authority = start("claims: {subject: username}").await;
    let alice = login(&authority, json!({"sub": "u1", "username": "alice"})).await;
    let other = login(&authority, json!({"sub": "u2", "username": "u1"})).await;
    assert_eq!(log_out(&authority, &logout_token(json!({"sub": "u1"}))).await, OK);
    assert_outcomes(&authority, &[(&alice, REVOKED), (&other, OK)]).await;
}

#[tokio::test]
async fn what_is_not_a_trusted_issuers_logout_token_ends_nothing() {
    let authority = start("").await;
    let changes = [
        json!({"iss": "https://stranger.example"}),
        json!({"aud": "another-client"}),
        json!({"exp": now() - 3600}),
        json!({"iat": now() + 3600}),
        json!({"iat": null}),
        json!({"jti": null}),
        json!({"sub": null}),
        json!({"nonce": "n"}),
        json!({"events": {}}),
    ];
    let forged = Key::named("k").token(json!({"aud": "shop", "events": {LOGOUT: {}}}));
    let others =
        [forged, token_for("alice"), session(&authority, "alice").await.access, "junk".into()];
    for (case, token) in changes.map(logout_token).iter().chain(&others).enumerate() {
        assert_eq!(log_out(&authority, token).await, BAD_REQUEST, "case {case}");
    }
    assert_eq!(api_warrants(&authority).await, [] as [Value; 0]);
}

#[tokio::test]
async fn an_event_may_name_its_subject_in_any_of_the_usual_formats() {
    let authority = start("").await;
    let bystander =
        login(&authority, json!({"sub": "bob", "sid": "bobs", "email": "bob@corp.example"})).await;
    let formats = [
        json!({"format": "iss_sub", "iss": ISSUER, "sub": "u0"}),
        json!({"format": "email", "email": "u1@corp.example"}),
        json!({"format": "opaque", "id": "u2"}),
        json!({"format": "opaque", "id": "s3"}),
        json!({"format": "jwt_id", "iss": ISSUER, "jti": "t4"}),
        json!({"format": "complex", "session": {"format": "opaque", "id": "s5"}}),
        json!({"user": {"format": "email", "email": "u6@corp.example"}}),
        json!({"format": "aliases", "identifiers": [
            {"format": "did", "url": "did:example:7"},
            {"format": "opaque", "id": "u7"},
        ]}),
    ];
    for (n, subject) in formats.into_iter().enumerate() {
        let claims = json!({
            "sub": format!("u{n}"), "sid": format!("s{n}"), "jti": format!("t{n}"),
            "email": format!("u{n}@corp.example"),
        });
        let named = login(&authority, claims).await;
        assert_eq!(
            push(&authority, event("session-revoked", json!({"sub_id": subject}))).await.0,
            202
        );
        assert_outcomes(&authority, &[(&named, REVOKED), (&bystander, OK)]).await;
    }
    // Before CAEP 1.0, the subject was inside the event.
    let inside = json!({"subject": {"subject_type": "iss_sub", "iss": ISSUER, "sub": "bob"}});
    let older = event("", json!({"events": {format!("{CAEP}/session-revoked"): inside}}));
    assert_eq!(push(&authority, older).await.0, 202);
    assert_outcomes(&authority, &[(&bystander, REVOKED)]).await;
}

#[tokio::test]
async fn a_revoked_session_ends_alone_and_a_changed_credential_ends_them_all() {
    let authority = start("").await;
    let first = login(&authority, json!({"sid": "s1"})).await;
    let second = login(&authority, json!({"sid": "s2"})).await;
    let subject = json!({"sub_id": {
        "format": "complex",
        "user": {"format": "iss_sub", "iss": ISSUER, "sub": "alice"},
        "session": {"format": "opaque", "id": "s1"},
    }});
    for (name, outcomes) in [
        ("token-claims-change", [OK, OK]),
        ("session-revoked", [REVOKED, OK]),
        ("credential-change", [REVOKED, REVOKED]),
    ] {
        assert_eq!(push(&authority, event(name, subject.clone())).await.0, 202);
        assert_outcomes(&authority, &[(&first, outcomes[0]), (&second, outcomes[1])]).await;
    }
}

#[tokio::test]
async fn a_refused_event_has_the_code_for_its_cause() {
    let authority = start("").await;
    let revoked = |changes| event("session-revoked", changes);
    for (token, code) in [
        ("junk".into(), "invalid_request"),
        (revoked(json!({})), "invalid_request"),
        (
            revoked(json!({"sub_id": {"format": "iss_sub", "iss": OTHER, "sub": "alice"}})),
            "invalid_request",
        ),
        (revoked(json!({"sub": "alice", "iss": "https://stranger.example"})), "invalid_issuer"),
        (revoked(json!({"sub": "alice", "aud": "another-client"})), "invalid_audience"),
        (Key::named("k").token(json!({})), "invalid_key"),
    ] {
        assert_eq!(push(&authority, token).await, (400, code.into()));
    }
    assert_eq!(api_warrants(&authority).await, [] as [Value; 0]);
}

#[tokio::test]
async fn another_issuers_identifier_does_not_cancel_the_other_aliases() {
    let authority = start("").await;
    let alices = login(&authority, json!({})).await;
    let bobs = login(&authority, json!({"sub": "bob"})).await;
    let of = |issuer, subject| json!({"format": "iss_sub", "iss": issuer, "sub": subject});
    let aliases =
        json!({"format": "aliases", "identifiers": [of(OTHER, "bob"), of(ISSUER, "alice")]});
    assert_eq!(push(&authority, event("session-revoked", json!({"sub_id": aliases}))).await.0, 202);
    assert_outcomes(&authority, &[(&alices, REVOKED), (&bobs, OK)]).await;
    let early = logout_token(json!({"sub": "bob", "nbf": now() + 600}));
    assert_eq!(log_out(&authority, &early).await, BAD_REQUEST);
}

#[tokio::test]
async fn a_signal_reaches_sid_and_jti_when_the_issuer_reads_other_claims() {
    let authority = start("claims: {session: origin_jti, token_id: uti}").await;
    let by = |n| json!({"sid": format!("s{n}"), "jti": format!("j{n}"), "origin_jti": n, "uti": n});
    let logins = [
        login(&authority, by(0)).await,
        login(&authority, by(1)).await,
        login(&authority, by(2)).await,
    ];
    assert_eq!(log_out(&authority, &logout_token(json!({"sid": "s0"}))).await, OK);
    let named = json!({"sub_id": {"format": "jwt_id", "iss": ISSUER, "jti": "j1"}});
    assert_eq!(push(&authority, event("session-revoked", named)).await.0, 202);
    assert_outcomes(&authority, &[(&logins[0], REVOKED), (&logins[1], REVOKED), (&logins[2], OK)])
        .await;
}
