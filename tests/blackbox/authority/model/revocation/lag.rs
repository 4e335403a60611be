//! Tests that a replica ends a token although its clock, its keys or its lists are out of date.

use std::time::Duration;

use futures_util::future::join;

use super::start::open_session;
use super::world::{World, admits};
use crate::authority::model::replica::Replica;
use crate::support::{Fixture, OK, REVOKED, RequestBuilder, json, text, wait_until};

const HOLDERS_ROUTES: [&str; 2] = ["/oauth/revoke", "/authn/logout"];

fn end_by_holder(at: &Replica, route: &str, token: &str) -> RequestBuilder {
    let request = at.api("POST", route);
    if route == "/oauth/revoke" { request.form(&[("token", token)]) } else { request.token(token) }
}

#[tokio::test]
async fn a_clock_that_is_ahead_hides_no_revocation_from_a_gate() {
    let world = World::start("exclusive").await;
    let at = &world.replicas[0];
    let gate_token = json!({"policies": ["gate"], "period": "2h"});
    let gate_token = world.write("/v1/auth/token/create", gate_token).await;
    let gate_token = text(&gate_token["auth"]["client_token"]);
    // The gate is a process of its own, so its clock is right.
    let follow = format!("follow: {{urls: ['http://{}'], token_file: gate.token}}", at.api);
    let fixture = Fixture::new().await.jwks_issuer(&[&world.provider]);
    let gate = fixture.file("gate.token", &gate_token).with(&follow).start().await;
    gate.wait_until_ready().await;

    let long_session =
        async || world.write("/tokens", json!({"sub": "alice", "profile": "mobile"})).await;
    // Each case has the route, the token to send there, and the token that has to end.
    let mut cases = Vec::new();
    for route in HOLDERS_ROUTES {
        for member in ["accessToken", "refreshToken"] {
            let pair = long_session().await;
            cases.push((route, text(&pair[member]), text(&pair["accessToken"])));
        }
    }
    let outside = world.provider.token(json!({"exp": world.now() + 600}));
    cases.push(("/oauth/revoke", outside.clone(), outside));
    // This session's lease seems to expire, and nobody has to ask for its end.
    let expiring = open_session(&world, "bob", "bob@shop.example", &[]).await.remove(0).secret;
    for token in cases.iter().map(|(_, _, token)| token).chain([&expiring]) {
        assert_eq!(gate.outcome(token).await, OK);
    }

    world.advance(3600);
    at.api("POST", "/v1/auth/token/renew-self").token(&gate_token).await.success();
    world.advance(3600);
    for (route, sent, ended) in &cases {
        end_by_holder(at, route, sent).await.success();
        gate.wait_for_outcome(ended, REVOKED).await;
    }
    gate.wait_for_outcome(&expiring, REVOKED).await;
    world.finish().await;
}

/// SQLite has only one replica, so only on PostgreSQL does the replica lack the new key.
#[tokio::test]
async fn a_replica_that_lacks_the_newest_key_still_ends_a_session() {
    let world = World::start("exclusive").await;
    let first = &world.replicas[0];
    let lagging = world.other_replica(first);
    for route in HOLDERS_ROUTES {
        world.stall_other(first, Duration::from_millis(500));
        world.write("/v1/keys/rotate", json!({"drop_old": true})).await;
        let refresh =
            open_session(&world, "alice", "alice@shop.example", &[]).await.remove(1).secret;
        assert_eq!(world.introspect(first, &refresh).await["active"], true);
        end_by_holder(lagging, route, &refresh).await.success();
        assert_eq!(world.introspect(first, &refresh).await["active"], false, "{route}");
    }
    world.finish().await;
}

/// On PostgreSQL every request catches up first, so only on SQLite can the event come early.
#[tokio::test]
async fn an_event_is_shown_only_once_its_change_is_in_force() {
    let world = World::start("exclusive").await;
    let at = &world.replicas[0];
    let token = open_session(&world, "alice", "alice@shop.example", &[]).await.remove(0).secret;
    assert!(admits(at, &token).await);

    at.stall(Duration::from_millis(500));
    let lock = world.write("/v1/users/lock", json!({"subject": "alice"}));
    let watch = async {
        wait_until("the lock's event", async || {
            let events = at.api("GET", "/v1/events?follow=false").token(&world.root).await;
            events.text().contains("user_locked")
        })
        .await;
        assert_eq!(world.introspect(at, &token).await["active"], false);
        assert!(!admits(at, &token).await);
    };
    join(lock, watch).await;
    world.finish().await;
}
