//! Tests what holds between the steps of an ending that is too large for one transaction. A trigger
//! in the store fails every step, and so stops the ending after its first transaction.
//!
//! `model/large.rs` runs such endings to their end, on both engines.

use crate::support::*;

/// About this many leases end in an operation's own transaction.
const PAGE: usize = 1000;
const WORKER: &str = r#"path "auth/token/create*" { capabilities = ["update"] }"#;

async fn create(authority: &Authority, creator: &str, route: &str) -> String {
    let request = authority.api("POST", &format!("/v1/auth/token/{route}"));
    client_token(request.token(creator).json(json!({}))).await
}

fn copy_newest_lease(authority: &Authority, copies: usize) {
    let sql = format!(
        "WITH RECURSIVE up (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM up WHERE n < {copies})
         INSERT INTO leases
             SELECT handle || n, path, kind, parent, NULL, subject, origin, issued_at, expires_at,
                 signed_until, data
             FROM up, (SELECT * FROM leases ORDER BY issued_at DESC LIMIT 1)"
    );
    authority.open_store().execute_batch(&sql).unwrap();
}

fn stop_steps(fixture: &Fixture) {
    let sql = "CREATE TRIGGER stop BEFORE DELETE ON entries WHEN old.shelf = 'ending-tasks'
               BEGIN SELECT RAISE(ABORT, 'steps are stopped'); END";
    fixture.open_store().execute_batch(sql).unwrap();
}

fn allow_steps(fixture: &Fixture) {
    fixture.open_store().execute_batch("DROP TRIGGER stop").unwrap();
}

fn count_leases(fixture: &Fixture) -> i64 {
    fixture.open_store().query_row("SELECT COUNT(*) FROM leases", [], |row| row.get(0)).unwrap()
}

/// Returns a token with many children, and a token two levels below it.
async fn large_tree(authority: &Authority) -> [String; 2] {
    let top = authority.token_with_policy("worker", WORKER).await;
    let child = create(authority, &top, "create").await;
    copy_newest_lease(authority, 5 * PAGE);
    let grandchild = create(authority, &child, "create").await;
    [top, grandchild]
}

#[tokio::test]
async fn a_half_revoked_tree_is_dead_at_the_authority_and_is_finished_after_a_crash() {
    let authority = Authority::start("").await;
    let [top, grandchild] = large_tree(&authority).await;
    let bystander = authority.create_token(json!({"policies": ["worker"]})).await;
    stop_steps(&authority);

    // Neither the call nor any retry of it reports success.
    for path in ["/v1/auth/token/revoke", "/v1/auth/token/revoke", "/v1/revocations"] {
        for token in [&top, &grandchild] {
            let reply = authority.as_root("POST", path).json(json!({"token": token})).await;
            assert_eq!(reply.status, 503, "{path}");
        }
    }
    let by_holder = authority.api("POST", "/oauth/revoke").form(&[("token", &top)]);
    assert_eq!(by_holder.await.status, 503);
    for route in ["create", "create-orphan", "renew-self"] {
        let request = authority.api("POST", &format!("/v1/auth/token/{route}")).token(&grandchild);
        assert_eq!(request.json(json!({})).outcome().await, VAULT_DENIED, "{route}");
    }
    let chosen = authority.as_root("POST", "/v1/auth/token/create").json(json!({"id": "chosen"}));
    assert_eq!(chosen.await.status, 503);

    // Other tokens are made and revoked meanwhile.
    let other = create(&authority, &bystander, "create").await;
    authority.write("/v1/auth/token/revoke", json!({"token": other})).await;
    let pair = refreshed(&authority, &session(&authority, "al").await).await;
    authority.api("POST", "/authn/logout").token(&pair.access).await.success();

    let root = authority.root.clone();
    let fixture = authority.gate.kill();
    assert!(count_leases(&fixture) > 2);
    allow_steps(&fixture);
    let authority = Authority::serve(fixture, root).await;
    // The root token and the bystander are left.
    wait_until("the rest of the tree to end", async || count_leases(&authority) == 2).await;
    let finished = json!({"event": "revocation", "why": "on request", "kind": "token"});
    wait_until("the event", async || authority.events(finished.clone()).await.len() == 2).await;
    assert_eq!(authority.events(finished).await[1]["actor"]["subject"], "root");
}

#[tokio::test]
async fn what_a_token_makes_before_its_turn_ends_too() {
    let authority = Authority::start("").await;
    let [top, grandchild] = large_tree(&authority).await;
    let orphan = create(&authority, &grandchild, "create-orphan").await;
    stop_steps(&authority);
    let revoke = || authority.as_root("POST", "/v1/revocations").json(json!({"token": top}));
    assert_eq!(revoke().await.status, 503);

    // The orphan makes another, and then ends itself to hide the trail.
    let late = create(&authority, &orphan, "create-orphan").await;
    authority.api("POST", "/v1/auth/token/revoke-self").token(&orphan).await.success();
    assert_eq!(authority.outcome(&late).await, OK);

    allow_steps(&authority);
    revoke().await.success();
    assert_eq!(authority.outcome(&late).await, REVOKED);
    assert_eq!(count_leases(&authority), 1);
}

#[tokio::test]
async fn a_revocation_from_above_ends_what_an_unfinished_one_has_left() {
    let authority = Authority::start("").await;
    let above = authority.token_with_policy("worker", WORKER).await;
    let middle = create(&authority, &above, "create").await;
    create(&authority, &middle, "create").await;
    copy_newest_lease(&authority, PAGE + PAGE / 2);
    stop_steps(&authority);
    let revoke =
        |token| authority.as_root("POST", "/v1/auth/token/revoke").json(json!({"token": token}));
    assert_eq!(revoke(middle).await.status, 503);
    revoke(above).await.success();
    assert_eq!(count_leases(&authority), 1);
}

#[tokio::test]
async fn the_descendants_of_an_expired_token_are_dead_before_they_are_deleted() {
    let authority = Authority::start("").await;
    let [_, grandchild] = large_tree(&authority).await;
    stop_steps(&authority);
    let expire = "UPDATE leases SET expires_at = 1 WHERE parent IN
                      (SELECT handle FROM leases WHERE expires_at IS NULL)";
    authority.open_store().execute_batch(expire).unwrap();
    assert_eq!(lookup_self(&authority, &grandchild).await, VAULT_DENIED);
    assert!(count_leases(&authority) > 1);

    // A token that expires meanwhile does not wait for the large expiry.
    let brief = authority.create_token(json!({"ttl": 1})).await;
    wait_until("an expiry", async || lookup_self(&authority, &brief).await == VAULT_DENIED).await;
    allow_steps(&authority);
    wait_until("the tree to be deleted", async || count_leases(&authority) == 1).await;
}

#[tokio::test]
async fn a_login_ends_all_the_sessions_that_are_over_a_lowered_limit() {
    let authority = Authority::start("limits: {sessions_per_subject: 2}").await;
    session(&authority, "al").await;
    copy_newest_lease(&authority, PAGE + PAGE / 2);
    let sql = "UPDATE leases SET issued_at = issued_at - rowid WHERE kind = 'session'";
    authority.open_store().execute_batch(sql).unwrap();
    refreshed(&authority, &session(&authority, "al").await).await;
    assert_eq!(count_leases(&authority), 3);
}
