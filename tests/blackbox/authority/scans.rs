//! Tests that no operation reads more in the writer because more is stored.
//!
//! The embedded store logs each of the writer's statements that handles thousands of rows.

use crate::support::*;

const MANY_ROWS: &str = "a statement in the writer handled many rows";
const FILLERS: usize = 8000;

/// Copies a session, its outside token, a child token, a leased JWT and a secret id many times, and
/// adds many revocations. Each copy has names of its own.
fn fill_store(authority: &Authority) {
    let sql = format!(
        "CREATE TEMP TABLE numbers AS WITH RECURSIVE up (n) AS
             (SELECT 1 UNION ALL SELECT n + 1 FROM up WHERE n < {FILLERS})
             SELECT n, printf('rid:%064x', n) AS rid FROM up;
         BEGIN IMMEDIATE;
         INSERT INTO leases
             SELECT handle || n, path, kind, parent, accessor, subject || n, origin, issued_at,
                 expires_at, signed_until, data
             FROM numbers, (SELECT * FROM leases WHERE kind <> 'token' GROUP BY kind);
         INSERT INTO leases
             SELECT handle || n, path, kind, parent, NULL, NULL, 'auth/jwt', issued_at, expires_at,
                 NULL, data
             FROM numbers, (SELECT * FROM leases WHERE kind = 'token' AND parent > '' LIMIT 1);
         INSERT INTO lineage (id, source, tie, lease, spared, names)
             SELECT rid, printf('rid:1%063x', n), 0, 'lease' || n, 0, '[]' FROM numbers;
         INSERT INTO lineage_names SELECT 'name' || n, rid FROM numbers;
         INSERT INTO revocations SELECT rid, 1 << 60 FROM numbers;
         INSERT INTO entries (shelf, name, value, expires_at)
             SELECT shelf, name || n, value, 1 << 60
             FROM numbers, (SELECT * FROM entries WHERE name LIKE '%/secret-id/%' LIMIT 1);
         COMMIT;"
    );
    authority.open_store().execute_batch(&sql).unwrap();
}

#[tokio::test]
async fn no_operation_scans_in_the_writer() {
    let fixture = Fixture::new().await.env("BAILIFF_LOG", "debug");
    let authority =
        Derivations::start_on(fixture, "login: {token_lifetime: 1h, trusted: true}").await;
    let outside = |name: &str| authority.provider.token(json!({"sub": name, "sid": name}));
    authority.derive_each_kind(&outside("filler")).await;
    authority.write("/v1/auth/approle/role/app", json!({})).await;
    let secret_id = authority.write("/v1/auth/approle/role/app/secret-id", json!({})).await;
    let accessor = json!({"secret_id_accessor": secret_id["data"]["secret_id_accessor"]});
    fill_store(&authority);

    for name in ["by-sid", "by-sub", "locked", "revoked", "caught"] {
        authority.derive_each_kind(&outside(name)).await;
    }
    authority.provider_logout(json!({"sub": null, "sid": "by-sid"})).await;
    authority.provider_logout(json!({"sub": "by-sub"})).await;
    put_warrant(&authority, "w", json!({"match": {"subject": "caught"}})).await;
    assert_eq!(authority.exchange(&outside("caught"), &[]).outcome().await, BAD_REQUEST);
    lift_warrant(&authority, "w").await;
    let pair = refreshed(&authority, &session(&authority, "al").await).await;
    authority.api("POST", "/authn/logout-all").token(&pair.access).await.success();
    for (path, body) in [
        ("users/lock", json!({"subject": "locked"})),
        ("users/unlock", json!({"subject": "locked"})),
        ("users/logout", json!({"email": "al@corp.example"})),
        ("tenants/main/logout", json!({"subject": "al"})),
        ("revocations", json!({"token": outside("revoked")})),
        ("keys/rotate", json!({})),
        ("auth/token/create", json!({"id": "chosen"})),
        ("auth/token/revoke-orphan", json!({"token": "chosen"})),
        ("auth/token/revoke", json!({"token": authority.service("retired").await})),
        ("auth/approle/role/app/secret-id-accessor/lookup", accessor.clone()),
        ("auth/approle/role/app/secret-id-accessor/destroy", accessor),
        ("sys/leases/revoke-prefix/auth/token/create-orphan", json!({})),
        ("sys/leases/revoke-prefix/auth/own", json!({})),
        ("sys/leases/revoke-prefix/auth/userpass/login/al", json!({})),
    ] {
        authority.write(&format!("/v1/{path}"), body).await;
    }
    for path in ["/v1/auth/userpass/users/al", "/v1/sys/auth/own"] {
        authority.as_root("DELETE", path).await.success();
    }
    // Each request with this token writes, because it spends a use.
    let limited = authority.create_token(json!({"num_uses": 10})).await;
    for (method, path) in [
        ("GET", "/v1/sys/leases/search?text=nobody"),
        ("LIST", "/v1/sys/leases/lookup/auth"),
        ("LIST", "/v1/auth/token/accessors"),
        ("GET", "/v1/sys/long-lived"),
    ] {
        authority.api(method, path).token(&limited).await.success();
    }

    // A preview of every copy is slow in a debug build. A tenth of them still fill one of its pages.
    let most_copies = "(kind <> 'token' OR origin = 'auth/jwt') AND handle NOT LIKE '%0'";
    authority.open_store().execute(&format!("DELETE FROM leases WHERE {most_copies}"), []).unwrap();
    authority.write("/v1/warrant-preview", json!({"match": {"tenant": "main"}})).await;

    // This does handle many rows. Its line shows that every earlier line has been written.
    authority.as_root("DELETE", "/v1/auth/approle/role/app").await.success();
    let first = authority.wait_for_log_line(json!({"message": MANY_ROWS})).await;
    assert!(text(&first["sql"]).starts_with("DELETE FROM entries WHERE shelf"), "{first}");
}
