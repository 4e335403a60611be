//! Tests how a session moves between areas.

use crate::support::*;

const AREAS: &str = "entry_area: hall, areas: {
    hall: {to: [billing, stock]},
    stock: {to: [hall]},
    billing: {to: [hall, vault], ttl: 2m, scopes: [bill, refund],
        requires: {claims: {role: finance}}},
    vault: {to: [billing], requires: {amr: [mfa], auth_within: 5m}}}";
const ROUTES: &str =
    "routes: [{path: /billing, area: billing}, {path: /stock, area: stock}, {path: /**}]";
const INVALID_TARGET: &str = "400 invalid_target";

async fn start(mode: &str) -> Authority {
    Authority::init(
        Fixture::new().await.with(ROUTES).authority(&format!("area_mode: {mode}, {AREAS}")),
    )
    .await
}

async fn log_in(authority: &Authority, claims: Value) -> TokenPair {
    authority.log_in(json!({"sub": "alice", "scope": "read", "claims": claims})).await
}

async fn enter(authority: &Authority, token: &str, area: &str) -> String {
    exchanged(authority, token, &[("area", area)]).await
}

#[tokio::test]
async fn an_area_gives_its_scopes_and_lifetime_and_opens_its_routes() {
    let authority = start("exclusive").await;
    let pair = log_in(&authority, json!({"role": "finance"})).await;
    assert_eq!(claims_of(&pair.access)["area"], "hall");
    assert_eq!(authority.get("/billing").token(&pair.access).outcome().await, "403 area_required");

    let answer = authority.exchange(&pair.access, &[("area", "billing")]).await.success();
    let billing = text(&answer["access_token"]);
    assert_eq!((&answer["scope"], ttl_seconds(&billing)), (&json!("bill refund"), 120));
    assert_eq!(answer["issued_token_type"], "urn:ietf:params:oauth:token-type:access_token");
    assert_eq!(answer.get("refresh_token"), None);
    assert_eq!(claims_of(&billing)["sid"], claims_of(&pair.access)["sid"]);
    assert_eq!(authority.get("/billing").token(&billing).outcome().await, OK);
    assert_eq!(authority.upstream.last().header("x-auth-area"), ["billing"]);
    assert_eq!(authority.get("/stock").token(&billing).outcome().await, "403 area_required");

    let hall = enter(&authority, &billing, "hall").await;
    assert_eq!(claims_of(&hall)["scope"], "read");
    let asking = |scope| authority.exchange(&hall, &[("area", "billing"), ("scope", scope)]);
    assert_eq!(asking("bill admin").outcome().await, "400 invalid_scope");
    assert_eq!(asking("bill").await.success()["scope"], "bill");
}

#[tokio::test]
async fn a_transition_must_be_declared_and_its_requirements_met_and_a_refusal_costs_nothing() {
    let authority = start("exclusive").await;
    let clerk = log_in(&authority, json!({"role": "clerk", "amr": ["mfa"]})).await;
    for area in ["billing", "vault", "hall", "attic"] {
        assert_eq!(
            authority.exchange(&clerk.access, &[("area", area)]).outcome().await,
            INVALID_TARGET
        );
    }
    assert_eq!(
        authority.exchange(&clerk.refresh, &[("area", "stock")]).outcome().await,
        BAD_REQUEST
    );
    assert_eq!(authority.outcome(&clerk.access).await, OK);

    for (amr, ago, outcome) in
        [("pwd", 0, INVALID_TARGET), ("mfa", 301, INVALID_TARGET), ("mfa", 200, OK)]
    {
        let pair =
            log_in(&authority, json!({"role": "finance", "amr": [amr], "auth_time": now() - ago}))
                .await;
        // A refresh does not count as a new authentication.
        let billing =
            enter(&authority, &refreshed(&authority, &pair).await.access, "billing").await;
        assert_eq!(authority.exchange(&billing, &[("area", "vault")]).outcome().await, outcome);
    }
}

#[tokio::test]
async fn in_exclusive_mode_one_area_is_open_at_a_time_and_a_refresh_returns_to_the_entry() {
    let authority = start("exclusive").await;
    let first = session(&authority, "alice").await;
    let other = session(&authority, "alice").await;
    let second = refreshed(&authority, &first).await;
    let stock = enter(&authority, &second.access, "stock").await;
    let authority = authority.restart().await;
    for earlier in [&first.access, &second.access] {
        assert_eq!(authority.outcome(earlier).await, REVOKED);
        assert_eq!(authority.exchange(earlier, &[("area", "stock")]).outcome().await, BAD_REQUEST);
    }
    assert_eq!([authority.outcome(&stock).await, authority.outcome(&other.access).await], [OK; 2]);

    let third = refreshed(&authority, &second).await;
    assert_eq!(claims_of(&third.access)["area"], "hall");
    assert_eq!(
        [authority.outcome(&stock).await, authority.outcome(&third.access).await],
        [REVOKED, OK]
    );
}

#[tokio::test]
async fn of_racing_exchanges_exactly_one_wins() {
    let authority = start("exclusive").await;
    let mut hall = log_in(&authority, json!({"role": "finance"})).await.access;
    for racers in [2, 2, 2, 16, 16] {
        let areas = ["billing", "stock"].into_iter().cycle().take(racers);
        let replies = race(areas.map(|area| authority.exchange(&hall, &[("area", area)]))).await;
        let (won, lost): (Vec<_>, Vec<_>) = replies.iter().partition(|reply| reply.status == 200);
        assert_eq!(won.len(), 1);
        assert!(lost.iter().all(|reply| reply.outcome() == BAD_REQUEST), "{lost:?}");
        let winner = text(&won[0].json()["access_token"]);
        assert_eq!(
            [authority.outcome(&hall).await, authority.outcome(&winner).await],
            [REVOKED, OK]
        );
        hall = enter(&authority, &winner, "hall").await;
    }
}

#[tokio::test]
async fn an_exchange_that_races_a_refresh_leaves_one_area_open() {
    let authority = start("exclusive").await;
    for _ in 0..8 {
        let pair = session(&authority, "alice").await;
        let replies = race([
            authority.exchange(&pair.access, &[("area", "stock")]),
            authority.refresh(&pair.refresh),
        ])
        .await;
        let tokens = [
            text(&replies[0].success()["access_token"]),
            TokenPair::from_json(&replies[1].success()).access,
        ];
        let mut outcomes =
            [authority.outcome(&tokens[0]).await, authority.outcome(&tokens[1]).await];
        outcomes.sort();
        assert_eq!(outcomes, [OK, REVOKED]);
    }
}

#[tokio::test]
async fn in_additive_mode_one_areas_token_is_revoked_while_the_others_live() {
    let authority = start("additive").await;
    let pair = log_in(&authority, json!({"role": "finance"})).await;
    let billing = enter(&authority, &pair.access, "billing").await;
    let stock = enter(&authority, &pair.access, "stock").await;
    let next = refreshed(&authority, &pair).await;
    assert_eq!(authority.outcome(&billing).await, OK);

    authority.api("POST", "/oauth/revoke").form(&[("token", &billing)]).await.success();
    assert_eq!(authority.outcome(&billing).await, REVOKED);
    assert_eq!(authority.exchange(&billing, &[("area", "hall")]).outcome().await, BAD_REQUEST);
    assert_eq!([authority.outcome(&stock).await, authority.outcome(&pair.access).await], [OK; 2]);

    authority.api("POST", "/authn/logout").token(&next.refresh).await.success();
    assert_eq!(authority.outcome(&stock).await, REVOKED);
}
