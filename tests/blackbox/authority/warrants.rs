//! Tests warrants that are issued through the API.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use crate::support::*;

fn policy_to_manage(path: &str) -> String {
    format!(r#"path "{path}" {{ capabilities = ["create", "read", "update", "delete", "list"] }}"#)
}

#[tokio::test]
async fn an_api_warrant_adds_to_the_files_outlives_a_crash_and_names_who_acted() {
    let fixture =
        Fixture::new().await.warrants(&["{id: filed, action: deny, match: {subject: bob}}"]);
    let authority = Authority::init(fixture.authority("")).await;
    let officer = authority.token_with_policy("officer", &policy_to_manage("warrants/*")).await;
    let warrant = json!({"reason": "a lost laptop", "match": {"subject": "alice"}});
    authority.api("PUT", "/v1/warrants/laptop").token(&officer).json(warrant).await.success();

    let authority = authority.restart().await;
    let caught = token_for("alice");
    let unseen = token_for("alice");
    assert_eq!(
        [authority.outcome(&caught).await, authority.outcome(&token_for("bob")).await],
        [REVOKED, DENIED]
    );
    let listed = api_warrants(&authority).await;
    let facts: Vec<_> =
        listed.iter().map(|w| json!([w["id"], w["source"], w["action"], w["issued_by"]])).collect();
    assert_eq!(
        json!(facts),
        json!([["laptop", "api", "revoke", "token-officer"], ["filed", "file", "deny", null]])
    );
    // A warrant that was read from the API can be sent back unchanged.
    put_warrant(&authority, "laptop", authority.read("/v1/warrants/laptop").await).await;

    lift_warrant(&authority, "laptop").await;
    assert_eq!([authority.outcome(&caught).await, authority.outcome(&unseen).await], [REVOKED, OK]);
    assert_eq!(
        authority.events(json!({"event": "warrant_lifted"})).await[0]["actor"]["subject"],
        "root"
    );
    for (method, id, outcome) in [
        ("GET", "laptop", "404"),
        ("DELETE", "laptop", "404"),
        ("DELETE", "filed", "400 this warrant is in a file, and is lifted by editing that"),
    ] {
        assert_eq!(
            authority.as_root(method, &format!("/v1/warrants/{id}")).outcome().await,
            outcome
        );
    }
}

#[tokio::test]
async fn a_bad_warrant_is_refused_and_the_one_before_stays() {
    let authority = Authority::start("").await;
    put_warrant(&authority, "w", json!({"action": "deny", "match": {"subject": "alice"}})).await;
    for (body, message) in [
        ("", "the body is not a JSON object"),
        ("[]", "the body is not a JSON object"),
        (r#"{"match": {}}"#, "`match`: it is empty; write `everything: true` to match every token"),
        (
            r#"{"match": {"subjet": "bob"}}"#,
            "unknown key `subjet` in `match`; did you mean `subject`?",
        ),
        (
            r#"{"match": {"subject": "bob", "subject": "carol"}}"#,
            "the key `subject` is given twice",
        ),
        (
            r#"{"match": {"subject": "bob"}, "expires": "2020-01-01T00:00:00Z"}"#,
            "the warrant has already expired",
        ),
        (r#"{"match": {"subject": "bob"}, "id": "another"}"#, "the body's `id` is not the path's"),
        (
            r#"{"match": {"everything": true}, "tenant": "acme"}"#,
            "`tenant` belongs under `match`, or in the path",
        ),
    ] {
        assert_eq!(
            authority.as_root("PUT", "/v1/warrants/w").body(full(body)).outcome().await,
            format!("400 {message}"),
            "{body}"
        );
    }
    assert_eq!(
        [authority.outcome(&token_for("alice")).await, authority.outcome(&token_for("bob")).await],
        [DENIED, OK]
    );
}

#[tokio::test]
async fn a_warrant_may_be_written_as_any_json_library_would() {
    let authority = Authority::start("").await;
    let body = "{\r\n\t\"match\":{\"subject\":\"\\u00e9\\/\\ud83d\\ude00\u{7f} @${HOME}\"}\r\n}";
    authority.as_root("PUT", "/v1/warrants/w").body(full(body)).await.success();
    assert_eq!(authority.outcome(&token_for("é/\u{1f600}\u{7f} @${HOME}")).await, REVOKED);
}

#[tokio::test]
async fn a_timed_warrant_tells_logins_apart_within_a_second_and_lifts_itself() {
    let authority = Authority::start("").await;
    let before = session(&authority, "alice").await;
    let moment = jiff::Timestamp::now().to_string();
    put_warrant(&authority, "w", json!({"match": {"subject": "alice", "issued_before": moment}}))
        .await;
    let after = session(&authority, "alice").await;
    assert_ended(&authority, &before).await;
    assert_eq!(authority.outcome(&after.access).await, OK);

    put_warrant(
        &authority,
        "w",
        json!({"action": "deny", "expires": now() + 3, "match": {"subject": "alice"}}),
    )
    .await;
    assert_eq!(authority.outcome(&after.access).await, DENIED);
    authority.wait_for_outcome(&after.access, OK).await;
    assert_eq!(authority.as_root("GET", "/v1/warrants/w").outcome().await, "404");
}

#[tokio::test]
async fn a_tenants_admin_reaches_that_tenant_only() {
    let authority = Authority::start("").await;
    let admin = authority.token_with_policy("acme", &policy_to_manage("tenants/acme/*")).await;
    let request = |method, path| authority.api(method, path).token(&admin);
    let broad_warrant =
        json!({"action": "deny", "match": {"any": [{"everything": true}, {"tenant": "acme2"}]}});
    put_warrant(&authority, "all", json!({"action": "log", "match": {"everything": true}})).await;
    authority
        .write("/v1/tenants/acme2/warrants/theirs", json!({"match": {"subject": "bob"}}))
        .await;
    request("PUT", "/v1/tenants/acme/warrants/all").json(broad_warrant.clone()).await.success();
    for (tenant, outcome) in [(json!("acme"), DENIED), (json!("acme2"), OK), (Value::Null, OK)] {
        assert_eq!(authority.outcome(&token(json!({"tenant": tenant}))).await, outcome);
    }
    let listed = request("GET", "/v1/tenants/acme/warrants").await.success();
    assert_eq!(listed["warrants"].as_array().unwrap().len(), 1);

    for (method, path) in [
        ("PUT", "/v1/warrants/all"),
        ("GET", "/v1/warrants"),
        ("PUT", "/v1/tenants/acme2/warrants/all"),
        ("DELETE", "/v1/tenants/acme2/warrants/theirs"),
        ("POST", "/v1/tenants/acme2/logout"),
        ("POST", "/v1/revocations"),
        ("GET", "/v1/events"),
    ] {
        assert_eq!(
            request(method, path).json(broad_warrant.clone()).outcome().await,
            VAULT_DENIED,
            "{path}"
        );
    }
    assert_eq!(request("DELETE", "/v1/tenants/acme/warrants/all").await.status, 204);
    assert_eq!(authority.outcome(&token(json!({"tenant": "acme"}))).await, OK);
    assert_eq!(api_warrants(&authority).await.len(), 2);
}

#[tokio::test]
async fn a_broad_warrant_applies_to_callers_but_spares_root_a_gate_and_its_issuer() {
    let authority = Authority::start("").await;
    let officer = authority.token_with_policy("officer", &policy_to_manage("warrants/*")).await;
    let with = async |policies: &[&str]| {
        authority.create_token(json!({"policies": policies, "ttl": "1h"})).await
    };
    let gate = with(&["gate"]).await;
    let bound = [with(&["officer"]).await, with(&["root"]).await, with(&["gate", "officer"]).await];
    assert_eq!(authority.outcome(&gate).await, INVALID);
    let broad_warrant = || {
        authority
            .api("PUT", "/v1/warrants/all")
            .token(&officer)
            .json(json!({"match": {"everything": true}}))
    };
    broad_warrant().await.success();

    for token in &bound {
        assert_eq!(lookup_self(&authority, token).await, VAULT_DENIED);
    }
    // A gate exempts no token. An interception there must not lock these tokens out of the
    // authority.
    for token in [&officer, &authority.root] {
        assert_eq!(authority.outcome(token).await, REVOKED);
    }
    wait_until("the gate's report", async || {
        authority.events(json!({"event": "interception"})).await.len() == 5
    })
    .await;
    for token in [&officer, &authority.root, &gate] {
        assert_eq!(lookup_self(&authority, token).await, OK);
    }
    assert_eq!(authority.api("DELETE", "/v1/warrants/all").token(&officer).await.status, 204);
    assert_eq!(lookup_self(&authority, &bound[0]).await, VAULT_DENIED);
}

#[tokio::test]
async fn a_warrants_issuer_is_spared_by_that_warrant_alone() {
    let authority = Authority::start("").await;
    let officer = authority.token_with_policy("officer", &policy_to_manage("warrants/*")).await;
    let broad_warrant = json!({"action": "deny", "match": {"everything": true}});
    authority
        .api("PUT", "/v1/warrants/own")
        .token(&officer)
        .json(broad_warrant.clone())
        .await
        .success();
    put_warrant(&authority, "other", broad_warrant).await;
    assert_eq!(lookup_self(&authority, &officer).await, VAULT_DENIED);
    lift_warrant(&authority, "other").await;
    assert_eq!(lookup_self(&authority, &officer).await, OK);
}

#[tokio::test]
async fn a_recovery_token_lifts_a_broad_warrant() {
    let fixture = Fixture::new().await.authority("generate_root: true");
    let init = fixture
        .run(&["operator", "init", "--config", "bailiff.yaml", "--json", "--shares", "1"])
        .await;
    let initialized: Value = serde_json::from_str(&init.stdout).unwrap();
    let authority = Authority::serve(fixture, text(&initialized["root_token"])).await;
    put_warrant(&authority, "all", json!({"match": {"everything": true}})).await;

    let step = |name| authority.api("PUT", &format!("/v1/sys/generate-recovery-token/{name}"));
    let attempt = step("attempt").await.success();
    let share = json!({"nonce": attempt["nonce"], "key": initialized["key_shares"][0]});
    let encoded = text(&step("update").json(share).await.success()["encoded_token"]);
    let masked = STANDARD_NO_PAD.decode(encoded.trim_end_matches('=')).unwrap();
    let recovery: String =
        masked.iter().zip(text(&attempt["otp"]).bytes()).map(|(a, b)| char::from(a ^ b)).collect();
    assert_eq!(authority.api("DELETE", "/v1/warrants/all").token(&recovery).await.status, 204);
    assert_eq!(authority.outcome(&token_for("alice")).await, OK);
}

#[tokio::test]
async fn a_number_in_a_warrant_reads_back_with_every_digit() {
    let authority = Authority::start("").await;
    let sent = r#"{"match": {"subject": [110169484474386276334, 7], "claims": {"version": 1.10}}}"#;
    authority.as_root("PUT", "/v1/warrants/w").body(full(sent)).await.success();
    assert_eq!(
        authority.read("/v1/warrants/w").await["match"],
        json!({"subject": ["110169484474386276334", 7], "claims": {"version": "1.10"}})
    );
}

#[tokio::test]
async fn a_tenant_has_room_for_ten_thousand_warrants_and_takes_nobody_elses() {
    let authority = Authority::start("").await;
    let warrant = json!({"match": {"subject": "eve"}});
    let put =
        |authority: &Authority, path: &str| authority.as_root("PUT", path).json(warrant.clone());
    put(&authority, "/v1/tenants/acme/warrants/first").await.success();
    // Copying the row in SQL is far quicker than ten thousand requests.
    let copies = "WITH RECURSIVE n (at) AS (SELECT 2 UNION SELECT at + 1 FROM n WHERE at < 9999)
        INSERT INTO entries (shelf, name, value)
        SELECT shelf, name || at, REPLACE(value, 'first', 'first' || at)
        FROM entries, n WHERE shelf = 'warrants'";
    authority.open_store().execute(copies, []).unwrap();
    let authority = authority.restart().await;
    for (path, outcome) in [
        ("/v1/tenants/acme/warrants/last", OK),
        ("/v1/tenants/acme/warrants/one-more", "400 the limit of 10000 issued warrants is reached"),
        ("/v1/tenants/acme/warrants/first", OK),
        ("/v1/tenants/other/warrants/first", OK),
        ("/v1/warrants/first", OK),
    ] {
        assert_eq!(put(&authority, path).outcome().await, outcome, "{path}");
    }
    // Replacing `first` took no room, and lifting it makes room for exactly one.
    assert_eq!(authority.as_root("DELETE", "/v1/tenants/acme/warrants/first").await.status, 204);
    put(&authority, "/v1/tenants/acme/warrants/one-more").await.success();
    assert_eq!(put(&authority, "/v1/tenants/acme/warrants/two-more").await.status, 400);
}

#[tokio::test]
async fn warrants_are_enforced_and_lifted_while_a_gate_merges_them() {
    let authority = Authority::start("").await;
    let (gate, _relay) = authority.start_relayed_follower("").await;
    let subject = |number| format!("user-{number}");
    let is_lifted = |number| number < 150 && number % 3 == 0;
    // Each lift comes 50 warrants later, so that some of the lifted warrants were merged before.
    for number in 0..200 {
        let warrant = json!({"match": {"subject": subject(number)}, "action": "deny"});
        put_warrant(&authority, &subject(number), warrant).await;
        if number >= 50 && is_lifted(number - 50) {
            lift_warrant(&authority, &subject(number - 50)).await;
        }
    }
    gate.wait_for_outcome(&token_for(&subject(199)), DENIED).await;
    wait_until("a merge", async || {
        !gate.log_lines(&json!({"message": "warrants merged"})).is_empty()
    })
    .await;
    for number in 0..200 {
        let expected = if is_lifted(number) { OK } else { DENIED };
        assert_eq!(gate.outcome(&token_for(&subject(number))).await, expected, "{number}");
    }
    assert_eq!(gate.metric(r#"warrants{action="deny"}"#).await, 150.0);
}

#[tokio::test]
async fn lifting_what_is_not_there_is_not_found_even_as_leases_expire() {
    let authority = Authority::start("").await;
    for _ in 0..5 {
        authority.create_token(json!({"policies": ["default"], "ttl": "1s"})).await;
    }
    let until = now() + 3;
    while now() < until {
        assert_eq!(authority.as_root("DELETE", "/v1/warrants/none").outcome().await, "404");
    }
}
