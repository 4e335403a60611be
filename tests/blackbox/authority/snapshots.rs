//! Tests that gates share one snapshot, and that sharing never gives a gate an older state.

use std::collections::BTreeSet;

use bailiff::feed::Lines;
use hyper::body::Incoming;

use crate::support::*;

const FORMS: [&str; 2] = ["version=1", "version=1&clock=true&compact=true"];

/// What a feed held up to the end of its first snapshot.
struct Snapshot {
    bytes: Vec<u8>,
    messages: Vec<Value>,
}

impl Snapshot {
    async fn read(mut feed: Incoming) -> Self {
        let mut snapshot = Self { bytes: Vec::new(), messages: Vec::new() };
        let mut lines = Lines::default();
        loop {
            let chunk = next_frame(&mut feed).await.unwrap().unwrap().into_data().unwrap();
            snapshot.bytes.extend_from_slice(&chunk);
            for message in lines.take(&chunk).flatten() {
                snapshot.messages.push(json!(message.unwrap()));
                if !snapshot.end().is_null() {
                    return snapshot;
                }
            }
        }
    }

    fn end(&self) -> &Value {
        &self.messages.last().unwrap()["end"]["position"]
    }

    fn parts(&self, kind: &str) -> Vec<&Value> {
        self.messages.iter().filter_map(|message| message["part"].get(kind)).collect()
    }

    /// The names of the warrants that are in force at the snapshot's end.
    fn warrants(&self) -> Vec<&str> {
        let mut names = BTreeSet::new();
        for message in &self.messages {
            names.extend(message["part"]["warrant"]["name"].as_str());
            names.remove(message["part"]["lifted"].as_str().unwrap_or_default());
        }
        names.into_iter().collect()
    }

    fn revoked(&self) -> BTreeSet<String> {
        let entries = self.parts("revoked").into_iter().flat_map(|part| part.as_array().unwrap());
        entries.map(Value::to_string).collect()
    }
}

async fn start() -> Authority {
    Authority::init(Fixture::new().await.authority("").with("log: {level: debug}")).await
}

async fn open(authority: &Authority, query: &str) -> Incoming {
    authority.as_root("GET", &format!("/v1/feed?{query}")).open().await.into_body()
}

async fn download(authority: &Authority, query: &str) -> Snapshot {
    Snapshot::read(open(authority, query).await).await
}

async fn deny(authority: &Authority, subject: &str) {
    put_warrant(authority, subject, json!({"match": {"subject": subject}, "action": "deny"})).await;
}

/// Waits until the log has at least `expected` builds, and asserts that it has no more.
async fn assert_builds(authority: &Authority, expected: usize) {
    let builds = || authority.log_lines(&json!({"message": "snapshot built"})).len();
    wait_until("the builds to be logged", async || builds() >= expected).await;
    assert_eq!(builds(), expected);
}

/// The expiries are spread over a day.
fn insert_revocations(authority: &Authority, count: usize) {
    let sql =
        "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < $1)
        INSERT INTO revocations
        SELECT 'rid:' || lower(hex(randomblob(32))), (4000000000 + abs(random() % 86400)) * 1000000
        FROM numbers";
    authority.open_store().execute(sql, [count as i64]).unwrap();
}

#[tokio::test]
async fn gates_that_start_together_share_one_build_of_each_form() {
    let authority = start().await;
    insert_revocations(&authority, 12_000);
    deny(&authority, "eve").await;
    let downloads = FORMS.repeat(3).into_iter().map(|form| download(&authority, form));
    let snapshots = futures_util::future::join_all(downloads).await;
    assert_builds(&authority, 2).await;
    let revoked = snapshots[0].revoked();
    assert_eq!(revoked.len(), 12_000);
    for snapshot in &snapshots {
        assert_eq!(snapshot.revoked(), revoked);
        assert_eq!(snapshot.parts("warrant"), snapshots[0].parts("warrant"));
        assert_eq!(snapshot.warrants(), ["eve"]);
    }
    let [plain, compact, ..] = &snapshots[..] else { unreachable!() };
    assert!(compact.bytes.len() < 12_000 * 35, "{}", compact.bytes.len());
    // A gate of release 0.1.0 knows only these kinds of line.
    for line in json_lines(str::from_utf8(&plain.bytes).unwrap()) {
        let kinds = ["snapshot", "part", "end", "heartbeat"];
        assert!(kinds.iter().any(|kind| line.get(kind).is_some()), "{line}");
    }
}

#[tokio::test]
async fn a_shared_snapshot_ends_with_the_present_state() {
    let authority = start().await;
    deny(&authority, "lifted").await;
    let old_keys = download(&authority, FORMS[0]).await.parts("trust")[0].clone();
    download(&authority, FORMS[1]).await;
    deny(&authority, "eve").await;
    lift_warrant(&authority, "lifted").await;
    authority.write("/v1/revocations", json!({"token": token_for("bob")})).await;
    for _ in 0..2 {
        authority.write("/v1/keys/rotate", json!({"drop_old": true})).await;
    }
    let head = authority.read("/v1/gates").await["position"].take();
    for form in FORMS {
        let snapshot = download(&authority, form).await;
        assert_eq!(snapshot.end(), &head);
        assert_eq!(snapshot.warrants(), ["eve"]);
        assert_eq!(snapshot.revoked().len(), 1);
        // A gate takes keys at once, so it must never be sent keys that were dropped.
        let keys = snapshot.parts("trust");
        assert!(keys.len() == 1 && *keys[0] != old_keys);
    }
    let gate = authority.start_follower(Fixture::new().await).await;
    assert_eq!(gate.outcome(&token_for("eve")).await, DENIED);
    assert_eq!(gate.outcome(&token_for("lifted")).await, OK);
    assert_builds(&authority, 2).await;
}

#[tokio::test]
async fn a_snapshot_is_not_used_once_the_log_has_lost_its_cursor() {
    let authority = start().await;
    let restore = "UPDATE changes SET tag = tag + 1";
    let compaction = "INSERT INTO changes SELECT MAX(position) + 1, 1, MAX(at), '{\"ended\":[]}'
        FROM changes; DELETE FROM changes WHERE position < (SELECT MAX(position) FROM changes)";
    for loss in [restore, compaction] {
        deny(&authority, "lost").await;
        assert_eq!(download(&authority, FORMS[1]).await.warrants(), ["lost"]);
        let sql =
            format!("BEGIN IMMEDIATE; DELETE FROM entries WHERE name = 'lost'; {loss}; COMMIT");
        authority.open_store().execute_batch(&sql).unwrap();
        assert_eq!(download(&authority, FORMS[1]).await.warrants(), [""; 0]);
    }
}

#[tokio::test]
async fn a_snapshot_that_is_far_behind_the_log_is_built_again() {
    let authority = start().await;
    download(&authority, FORMS[1]).await;
    let subjects: Vec<_> = (0..200).map(|number| format!("{number:0200}")).collect();
    for _ in 0..30 {
        put_warrant(&authority, "large", json!({"match": {"subject": subjects}})).await;
    }
    assert_eq!(download(&authority, FORMS[1]).await.parts("warrant").len(), 1);
    assert_builds(&authority, 2).await;
}

#[tokio::test]
async fn a_gate_that_stops_reading_delays_no_other_gate_and_can_finish_later() {
    let authority = start().await;
    insert_revocations(&authority, 30_000);
    // The window of HTTP/2 holds back what the client has not taken.
    let stalled = authority.as_root("GET", "/v1/feed").http2(true).open().await.into_body();
    assert_eq!(download(&authority, FORMS[0]).await.revoked().len(), 30_000);
    assert_eq!(Snapshot::read(stalled).await.revoked().len(), 30_000);
    assert_builds(&authority, 1).await;
}
