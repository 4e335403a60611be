//! Tests the authority's feed, and the reports that gates send back.

use crate::support::*;

async fn report(authority: &Authority, name: &str, changes: Value) -> Value {
    let mut report = json!({
        "gate": name, "name": name, "position": 0,
        "interceptions": [], "counts": [], "leaving": false,
    });
    report.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    authority.write("/v1/feed/report", report).await
}

#[tokio::test]
async fn a_gate_that_reports_an_unknown_log_position_confirms_nothing() {
    let authority = Authority::start("").await;
    let head = authority.read("/v1/gates").await["position"].clone();
    report(&authority, "ahead", json!({"position": 1000, "tag": 1})).await;
    report(&authority, "aside", json!({"position": head, "tag": 1})).await;
    report(&authority, "absurd", json!({"position": i64::MIN})).await;
    let gates = authority.read("/v1/gates").await;
    let behind = |name: &str| {
        let gate = gates["gates"].as_array().unwrap().iter().find(|gate| gate["name"] == name);
        gate.unwrap()["behind"].clone()
    };
    assert_eq!(["ahead", "aside", "absurd"].map(behind), [(); 3].map(|()| head.clone()));
}

#[tokio::test]
async fn made_up_counters_cannot_fill_the_store() {
    let authority = Authority::start("").await;
    for round in 0..4 {
        let counts: Vec<_> =
            (0..4000).map(|number| (format!("warrant:{round}-{number}"), 1)).collect();
        report(&authority, "gate", json!({"counts": counts})).await;
    }
    let store = authority.open_store();
    let sql = "SELECT MAX(names) FROM (SELECT COUNT(*) AS names FROM counts GROUP BY at)";
    assert_eq!(store.query_row(sql, [], |row| row.get(0)), Ok(4096));
}

#[tokio::test]
async fn heartbeats_keep_an_http2_feed_open_past_the_idle_timeout() {
    let fixture = Fixture::new().await.authority("").with("timeouts: {idle: 1s, head: 1s}");
    let authority = Authority::init(fixture).await;
    let mut feed = authority.as_root("GET", "/v1/feed").http2(true).open().await.into_body();
    for _ in 0..10 {
        next_frame(&mut feed).await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn the_more_gates_follow_a_replica_the_longer_they_spread_their_reports() {
    let authority = Authority::start("").await;
    assert_eq!(report(&authority, "gate", json!({})).await, json!({"spread_ms": 0}));
    let mut feeds = Vec::new();
    for _ in 0..20 {
        feeds.push(authority.as_root("GET", "/v1/feed").open().await);
    }
    let spread = async || report(&authority, "gate", json!({})).await["spread_ms"].take();
    wait_until("a spread for 20 gates", async || spread().await == 3).await;
}

#[tokio::test]
async fn under_steady_change_one_report_covers_many_warrants() {
    let authority = Authority::start("").await;
    let (_gate, _relay) = authority.start_relayed_follower("").await;
    wait_until("both gates", async || gates(&authority).await.len() == 2).await;
    let store = authority.open_store();
    let count_reports = "CREATE TABLE reports (position BIGINT);
        CREATE TRIGGER count_reports AFTER UPDATE ON gates WHEN NEW.name = 'far'
        BEGIN INSERT INTO reports VALUES (NEW.position); END";
    store.execute_batch(count_reports).unwrap();
    let began = std::time::Instant::now();
    for number in 0..16 {
        let warrant = json!({"match": {"subject": "eve"}, "action": "deny"});
        for other in 0..4 {
            put_warrant(&authority, &format!("w{number}-{other}"), warrant.clone()).await;
        }
        let path = format!("/v1/warrants/w{number}?wait=15s");
        let reply = authority.as_root("PUT", &path).json(warrant).await.success();
        assert_eq!(reply["gates"], json!({"confirmed": 2, "missing": []}));
    }
    let reports: i64 =
        store.query_row("SELECT COUNT(*) FROM reports", [], |row| row.get(0)).unwrap();
    let allowed = 11.0 + 4.0 * began.elapsed().as_secs_f64();
    assert!(reports as f64 <= allowed, "{reports} > {allowed}");
}
