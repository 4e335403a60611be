//! Tests that what release 0.1.0 stored can be ended, and that its gates can read new warrants.

use crate::support::*;

/// Turns the store back into what release 0.1.0 would have written, and starts the authority on it.
async fn restart_on_store_version_2(authority: Authority) -> Authority {
    let fixture = authority.gate.kill();
    let downgrade = "
        DROP TABLE lineage_names;
        DROP TABLE lineage;
        DROP INDEX sessions_by_subject;
        DROP INDEX leases_by_origin;
        DROP INDEX secrets_by_signature;
        ALTER TABLE gates DROP COLUMN version;
        ALTER TABLE gates DROP COLUMN serves_until;
        DELETE FROM entries WHERE name = 'leases-recorded';
        DELETE FROM migrations WHERE version = 3;
        UPDATE leases SET data = json_remove(data, '$.derived_from');
        UPDATE entries SET value = json_remove(value, '$.by_operator') WHERE shelf = 'warrants';";
    fixture.open_store().execute_batch(downgrade).unwrap();
    Authority::serve(fixture, authority.root).await
}

#[tokio::test]
async fn sessions_from_before_the_upgrade_end_with_their_outside_token_or_their_user() {
    let authority = Authority::start("").await;
    let mut outside = Vec::new();
    let mut sessions = Vec::new();
    for name in ["revoked", "locked", "denied", "bystander"] {
        let token =
            token(json!({"sub": name, "jti": name, "email": format!("{name}@corp.example")}));
        sessions.push(TokenPair::from_json(&authority.exchange(&token, &[]).await.success()));
        outside.push(token);
    }
    let authority = restart_on_store_version_2(authority).await;

    authority.write("/v1/revocations", json!({"token": outside[0]})).await;
    assert_ended(&authority, &sessions[0]).await;
    let lock = authority.write("/v1/users/lock", json!({"email": "locked@corp.example"})).await;
    assert_eq!(lock["sessions"], 1);
    assert_ended(&authority, &sessions[1]).await;
    let conditions = json!({"issuer": ISSUER, "subject": "denied"});
    put_warrant(&authority, "w", json!({"action": "deny", "match": conditions})).await;
    assert_eq!(authority.refresh(&sessions[2].refresh).outcome().await, "401 request_denied");
    assert_eq!(authority.outcome(&refreshed(&authority, &sessions[3]).await.access).await, OK);
}

#[tokio::test]
async fn an_operators_warrant_from_before_the_upgrade_is_out_of_a_tenants_reach() {
    let authority = Authority::start("").await;
    let rules = r#"path "tenants/acme/warrants/*" { capabilities = ["create", "delete"] }"#;
    let admin = authority.token_with_policy("admin", rules).await;
    for (id, issuer) in [("operators", &authority.root), ("own", &admin)] {
        let request =
            authority.api("PUT", &format!("/v1/tenants/acme/warrants/{id}")).token(issuer);
        request.json(json!({"match": {"subject": "alice"}})).await.success();
    }
    let authority = restart_on_store_version_2(authority).await;
    for (id, status) in [("operators", 403), ("own", 204)] {
        let request = authority.api("DELETE", &format!("/v1/tenants/acme/warrants/{id}"));
        assert_eq!(request.token(&admin).await.status, status, "{id}");
    }
}

#[tokio::test]
async fn a_warrant_on_an_email_has_a_form_for_gates_that_lack_that_key() {
    let authority = Authority::start("").await;
    // A report without `version` is what a gate of release 0.1.0 sends.
    let report = json!({
        "gate": "1", "name": "old", "position": 0, "interceptions": [], "counts": [], "leaving": false,
    });
    authority.write("/v1/feed/report", report).await;
    let conditions = json!({"email": "Al@Corp.example"});
    let reply = put_warrant(&authority, "w", json!({"action": "deny", "match": conditions})).await;
    assert_eq!(reply["match"], conditions);
    assert_contains(
        &text(&reply["warnings"][0]),
        "gates of release 0.1.0 (old) match an email only",
    );

    let sql = "SELECT body FROM changes ORDER BY position DESC LIMIT 1";
    let change: String = authority.open_store().query_row(sql, [], |row| row.get(0)).unwrap();
    let change: Value = serde_json::from_str(&change).unwrap();
    let spellings = ["Al@Corp.example", "al@corp.example"];
    let in_claims = json!({"any": [
        {"claims": {"email": spellings}},
        {"claims": {"/derived_from/email": spellings}},
    ]});
    assert_eq!(
        change["warrant"]["warrant"],
        json!({"id": "w", "action": "deny", "match": in_claims})
    );
    assert_eq!(authority.outcome(&token(json!({"email": "AL@corp.example"}))).await, DENIED);
}

#[tokio::test]
async fn the_form_for_old_gates_reads_each_issuers_own_email_claim() {
    let fixture = Fixture::new().await.secret_issuer("claims: {email: upn}").authority("");
    let authority = Authority::init(fixture).await;
    let address = "al@corp.example";
    put_warrant(&authority, "new", json!({"action": "log", "match": {"email": address}})).await;
    let sql = "SELECT value FROM entries WHERE name = 'new'";
    let stored: String = authority.open_store().query_row(sql, [], |row| row.get(0)).unwrap();
    let old_form = &serde_json::from_str::<Value>(&stored).unwrap()["warrant"]["match"];
    put_warrant(&authority, "old", json!({"action": "deny", "match": old_form})).await;
    assert_eq!(authority.outcome(&token(json!({"upn": address}))).await, DENIED);
    let bystander = token(json!({"upn": "bo@corp.example", "email": address}));
    assert_eq!(authority.outcome(&bystander).await, OK);
}

#[tokio::test]
async fn a_warrant_on_the_outside_issuer_catches_a_refresh_token_without_derived_from() {
    let authority = Authority::start("").await;
    let pair = session(&authority, "alice").await;
    // This makes the session an exchanged one whose tokens don't say so, as in release 0.1.0.
    let exchanged = format!(
        "UPDATE leases SET origin = '{ISSUER}', data = json_set(data, '$.exchanged_for', json('{{\"issued_at\": 0}}'))
         WHERE kind = 'session'"
    );
    authority.open_store().execute_batch(&exchanged).unwrap();
    put_warrant(&authority, "forged", json!({"match": {"issuer": ISSUER}})).await;
    assert_eq!(authority.refresh(&pair.refresh).outcome().await, SESSION_ENDED);
    assert_ended(&authority, &pair).await;
}
