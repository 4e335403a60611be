//! Tests who counts as a service when a token is sent as `actor_token`.

use crate::support::*;

fn expiry(jwt: &str) -> u64 {
    claims_of(jwt)["exp"].as_u64().unwrap()
}

#[tokio::test]
async fn only_a_service_extends_the_expiry() {
    let authority = Derivations::start("").await;
    let alice = session(&authority, "alice").await.access;
    let service = authority.service("cart").await;
    let services = [
        authority.leased_jwt(&service, "job").await,
        authority.create_token(json!({"policies": ["default"], "type": "batch"})).await,
        service,
    ];
    wait_for_second(now() + 1).await;
    let users =
        [session(&authority, "bob").await.access, authority.provider.token(json!({"sub": "bob"}))];

    for actor in &users {
        let once = exchanged(&authority, &alice, &[("actor_token", actor)]).await;
        let twice = exchanged(&authority, &once, &[("actor_token", actor)]).await;
        assert_eq!([expiry(&once), expiry(&twice)], [expiry(&alice); 2]);
    }
    for actor in &services {
        let held = exchanged(&authority, &alice, &[("actor_token", actor)]).await;
        assert!(expiry(&held) > expiry(&alice));
    }
}

#[tokio::test]
async fn a_session_that_is_ending_is_not_taken_for_a_service() {
    let authority = Authority::start("").await;
    let alice = session(&authority, "alice").await.access;
    for _ in 0..20 {
        let actor = session(&authority, "alice").await.access;
        let logout = authority.api("POST", "/authn/logout").token(&actor);
        let parameters = [("actor_token", actor.as_str()), ("audience", "payroll")];
        let exchanges = (0..4).map(|_| authority.exchange(&alice, &parameters));
        let replies = race([logout].into_iter().chain(exchanges)).await;
        let statuses: Vec<_> = replies.iter().map(|reply| reply.status).collect();
        assert_eq!(statuses, [204, 400, 400, 400, 400]);
    }
}

#[tokio::test]
async fn a_service_cannot_act_as_the_user_whose_token_it_holds() {
    let authority = Derivations::start("").await;
    let bob = session(&authority, "bob").await.access;
    let cart = authority.service("cart").await;
    let held_for_bob = exchanged(&authority, &bob, &[("actor_token", &cart)]).await;
    let held_at_provider = authority.provider.token(json!({"sub": "bob", "act": {"sub": "cart"}}));
    let only_bob = json!({"may_act": {"sub": "bob", "iss": [AUTHORITY, ISSUER]}});
    for claims in [json!({}), only_bob] {
        let alice = authority.log_in(json!({"sub": "alice", "claims": claims})).await.access;
        let with_actor = |actor| authority.exchange(&alice, &[("actor_token", actor)]).outcome();
        assert_eq!(with_actor(&bob).await, OK);
        assert_eq!(with_actor(&held_for_bob).await, BAD_REQUEST);
        assert_eq!(with_actor(&held_at_provider).await, BAD_REQUEST);
    }
}
