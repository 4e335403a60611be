//! Tests whose tokens can be in an area.

use crate::support::*;

const ROUTES: &str = "routes: [{path: /vault, area: vault}, {path: /**}]";
const AREAS: &str = "entry_area: vault, areas: {vault: {}}";
const AREA_REQUIRED: &str = "403 area_required";

/// Asserts that the route, the identity header and `explain` agree on whether the token is in the
/// area `vault`.
async fn assert_in_vault(gate: &Gate, token: &str, expected: bool) {
    let outcome = if expected { OK } else { AREA_REQUIRED };
    assert_eq!(gate.get("/vault").token(token).outcome().await, outcome);
    assert_eq!(gate.outcome(token).await, OK);
    assert_eq!(
        gate.upstream.last().header("x-auth-area").concat(),
        if expected { "vault" } else { "" }
    );
    let report = gate.explain(token, &["--path", "/vault"]).await;
    assert_eq!(Decision::from_report(&report).outcome, outcome);
    assert_eq!(row(&report, "area")[1], if expected { "vault" } else { "none;" });
}

#[tokio::test]
async fn with_an_authority_only_its_tokens_have_an_area() {
    let authority = Authority::init(Fixture::new().await.with(ROUTES).authority(AREAS)).await;
    let follower = authority.start_follower(Fixture::new().await.with(ROUTES)).await;
    let own = session(&authority, "alice").await.access;
    for gate in [&authority.gate, &follower] {
        assert_in_vault(gate, &own, true).await;
        assert_in_vault(gate, &token(json!({"area": "vault"})), false).await;
    }
}

#[tokio::test]
async fn an_issuer_that_maps_the_area_has_one() {
    let fixture = Fixture::new().await.with(ROUTES).secret_issuer("claims: {area: zone}");
    let fixture = fixture.authority("exchange_issuers: []");
    assert_eq!(fixture.expect_valid().await.stderr, "");
    let authority = Authority::init(fixture).await;
    assert_in_vault(&authority, &token(json!({"zone": "vault"})), true).await;
    assert_in_vault(&authority, &token(json!({"area": "vault"})), false).await;
}

#[tokio::test]
async fn without_an_authority_every_issuer_names_the_area() {
    let gate = Fixture::new().await.with(ROUTES).start().await;
    assert_in_vault(&gate, &token(json!({"area": "vault"})), true).await;
}
