//! Tests logging out of one session, and of all sessions of a user.

use crate::support::*;

#[tokio::test]
async fn either_token_logs_its_session_out_even_when_it_has_expired() {
    let authority = Authority::start("profiles: {brief: {access_ttl: 1s}}").await;
    let logout = || authority.api("POST", "/authn/logout");
    let first = session(&authority, "alice").await;
    let second = session(&authority, "alice").await;
    assert_eq!(logout().outcome().await, "401 token_missing");
    for _ in 0..2 {
        assert_eq!(logout().token(&first.access).await.status, 204);
    }
    assert_ended(&authority, &first).await;
    assert_eq!(authority.outcome(&second.access).await, OK);
    assert_eq!(logout().json(json!({"refreshToken": second.refresh})).await.status, 204);
    assert_ended(&authority, &second).await;

    let brief = authority.log_in(json!({"sub": "alice", "profile": "brief"})).await;
    authority.wait_for_outcome(&brief.access, EXPIRED).await;
    assert_eq!(logout().token(&brief.access).await.status, 204);
    assert_eq!(authority.refresh(&brief.refresh).outcome().await, SESSION_ENDED);
}

#[tokio::test]
async fn logging_out_everywhere_ends_one_users_sessions_in_one_tenant_and_not_the_next_login() {
    let authority = Authority::start("").await;
    let everywhere =
        |token: &str| authority.api("POST", "/authn/logout-all").token(token).outcome();
    let spent = session(&authority, "alice").await;
    let phone = session(&authority, "alice").await;
    let laptop = refreshed(&authority, &spent).await;
    let bound = authority.log_in(json!({"sub": "alice", "bound_cidrs": "192.0.2.0/24"})).await;
    let namesake = authority.log_in(json!({"sub": "alice", "tenant": "acme"})).await;
    let bob = session(&authority, "bob").await;
    assert_eq!(everywhere(&spent.refresh).await, INVALID);
    assert_eq!(everywhere(&bound.access).await, "401 address_not_allowed");

    assert_eq!(everywhere(&laptop.access).await, "204");
    let again = session(&authority, "alice").await;
    assert_eq!(everywhere(&phone.access).await, SESSION_ENDED);
    assert_ended(&authority, &laptop).await;
    assert_ended(&authority, &phone).await;
    for pair in [&again, &namesake, &bob] {
        assert_eq!(authority.outcome(&pair.access).await, OK);
    }
    let by_admin = authority.write("/v1/tenants/acme/logout", json!({"subject": "alice"})).await;
    assert_eq!(by_admin, json!({"sessions": 1}));
    assert_ended(&authority, &namesake).await;
}
