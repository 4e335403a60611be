//! Tests what a following gate keeps across a restart: its feed state and its id.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::support::*;

const SAVED: &str = "state/feed.state";
const STAMP: &str = "state/feed.stamp";
const USED: &str = "no replica answers, so the saved feed state is used";

/// Issues a `deny` warrant, and waits until every gate has confirmed it.
async fn deny(authority: &Authority, subject: &str) -> Value {
    let warrant = json!({"match": {"subject": subject}, "action": "deny"});
    let path = format!("/v1/warrants/{subject}?wait=15s");
    let gates = authority.as_root("PUT", &path).json(warrant).await.success()["gates"].take();
    assert_eq!(gates["missing"], json!([]));
    gates
}

async fn revoke(authority: &Authority, token: &str) {
    authority.write("/v1/revocations", json!({"token": token})).await;
}

/// Starts an authority, and a follower that is listed there and has saved its state.
async fn fleet(follow_keys: &str) -> (Authority, Gate, Relay) {
    let authority = Authority::start("").await;
    let (gate, relay) = authority.start_relayed_follower(follow_keys).await;
    wait_until("the state to be saved", async || gate.read_file(SAVED).contains("complete")).await;
    wait_until("both gates", async || gates(&authority).await.len() == 2).await;
    (authority, gate, relay)
}

/// Waits until the gate has tried its only replica twice more, and so has decided about its saved
/// state.
async fn wait_for_attempts(gate: &Gate) {
    let ended = json!({"message": "feed connection ended"});
    let before = gate.log_lines(&ended).len();
    wait_until("two attempts", async || gate.log_lines(&ended).len() >= before + 2).await;
}

/// Replaces a large warrant until the gate writes its file again, and lifts the warrant.
async fn grow_until_rewritten(authority: &Authority, gate: &Gate) {
    let rewrites = || gate.log_lines(&json!({"message": "feed state saved"})).len();
    let before = rewrites();
    let subjects: Vec<_> = (0..200).map(|number| format!("{number:0200}")).collect();
    for _ in 0..30 {
        put_warrant(authority, "large", json!({"match": {"subject": subjects}})).await;
    }
    lift_warrant(authority, "large").await;
    wait_until("a rewrite", async || {
        rewrites() > before && gate.read_file(SAVED).contains("complete")
    })
    .await;
}

fn took_snapshot(gate: &Gate) -> bool {
    let started = gate.log_lines(&json!({"message": "feed connection started"}));
    started.last().unwrap()["position"].is_null()
}

#[tokio::test]
async fn a_gate_that_is_killed_serves_what_it_enforced_while_its_authority_is_down() {
    let (authority, mut gate, relay) = fleet("").await;
    let good = session(&authority, "alice").await.access;
    let revoked = session(&authority, "bob").await.access;
    deny(&authority, "eve").await;
    deny(&authority, "alice").await;
    lift_warrant(&authority, "alice").await;
    revoke(&authority, &revoked).await;
    gate.wait_for_outcome(&revoked, REVOKED).await;
    for _ in 0..2 {
        let fixture = gate.kill();
        relay.set_open(false);
        gate = fixture.start().await;
        gate.wait_until_ready().await;
        assert_eq!(gate.outcome(&good).await, OK);
        assert_eq!(gate.outcome(&revoked).await, REVOKED);
        assert_eq!(gate.outcome(&token_for("eve")).await, DENIED);
    }
    assert_eq!(file_mode(gate.path(SAVED)), 0o600);
    assert_not_contains(&gate.stored_text(), &gate.read_file("gate.token"));

    revoke(&authority, &good).await;
    relay.set_open(true);
    gate.wait_for_outcome(&good, REVOKED).await;
    assert!(!took_snapshot(&gate));
}

#[tokio::test]
async fn a_gate_whose_authority_answers_catches_up_before_it_serves() {
    let (authority, mut gate, relay) = fleet("").await;
    gate.stop().await;
    deny(&authority, "eve").await;
    relay.set_pause(std::time::Duration::from_millis(10));
    let gate = gate.kill().start().await;
    assert_eq!(wait_for_decision(&gate, &token_for("eve")).await, DENIED);
    assert!(!took_snapshot(&gate));
}

/// Returns the first outcome that is not a 503.
async fn wait_for_decision(gate: &Gate, token: &str) -> String {
    wait_for("a decision", async || {
        Some(gate.outcome(token).await).filter(|outcome| outcome != UNAVAILABLE)
    })
    .await
}

#[tokio::test]
async fn restarts_do_not_make_a_state_younger() {
    let (_authority, gate, relay) = fleet("max_stale: 2s").await;
    relay.set_open(false);
    gate.wait_for_outcome(&token_for("alice"), UNAVAILABLE).await;
    let mut gate = gate;
    for _ in 0..2 {
        gate.stop().await;
        gate = gate.kill().start().await;
        gate.wait_for_log(USED).await;
        wait_for_attempts(&gate).await;
        assert_eq!(gate.outcome(&token_for("alice")).await, UNAVAILABLE);
        assert!(gate.metric("feed_staleness_seconds").await >= 1.9);
    }
}

#[tokio::test]
async fn a_gate_whose_token_is_refused_does_not_use_its_saved_state() {
    let (authority, gate, relay) = fleet("").await;
    let fixture = gate.kill();
    revoke(&authority, &fixture.read_file("gate.token")).await;
    let gate = fixture.start().await;
    wait_for_attempts(&gate).await;
    assert_eq!(gate.outcome(&token_for("alice")).await, UNAVAILABLE);
    // An outage of the authority does not undo the refusal.
    relay.set_open(false);
    wait_for_attempts(&gate).await;
    assert_eq!(gate.outcome(&token_for("alice")).await, UNAVAILABLE);
    assert_eq!(gate.read_file(SAVED), "");
}

#[tokio::test]
async fn a_backup_that_is_copied_over_the_state_dir_is_not_used() {
    let (authority, mut gate, relay) = fleet("").await;
    let copy = |fixture: &Fixture, from, to| {
        let mut command = std::process::Command::new("cp");
        assert!(
            command
                .args(["-a", from, to])
                .current_dir(fixture.path(""))
                .status()
                .unwrap()
                .success()
        );
    };
    gate.stop().await;
    copy(&gate, "state", "backup");
    let mut gate = gate.kill().start().await;
    wait_until("both gates", async || gates(&authority).await.len() == 2).await;
    deny(&authority, "eve").await;
    gate.stop().await;
    copy(&gate, "backup/.", "state");
    relay.set_open(false);
    let gate = gate.kill().start().await;
    gate.wait_for_log("the file is a copy").await;
    wait_for_attempts(&gate).await;
    assert_eq!(gate.outcome(&token_for("eve")).await, UNAVAILABLE);
}

#[tokio::test]
async fn a_file_that_is_deleted_is_written_again() {
    let (_authority, gate, _relay) = fleet("").await;
    fs::remove_file(gate.path(SAVED)).unwrap();
    wait_until("a saved state", async || gate.read_file(SAVED).contains("complete")).await;
}

#[tokio::test]
async fn a_damaged_or_older_file_means_a_snapshot() {
    type Damage = fn(String, String) -> String;
    let cases: [(&str, Damage); 6] = [
        ("damaged", |file, _| file.replace("user-0", "user-x")),
        ("damaged", |file, _| file[..file.len() - 9].into()),
        ("damaged", |file, _| {
            file.split_inclusive('\n').filter(|line| !line.contains("user-2")).collect()
        }),
        ("lacks changes", |file, _| {
            file.split_inclusive('\n').take_while(|line| !line.contains("user-3")).collect()
        }),
        ("lacks changes", |_, older| older),
        ("no header", |_, _| String::new()),
    ];
    let (authority, mut gate, relay) = fleet("").await;
    for (number, (cause, damage)) in cases.into_iter().enumerate() {
        wait_until("a saved state", async || gate.read_file(SAVED).contains("complete")).await;
        let older = gate.read_file(SAVED);
        let user = format!("user-{number}");
        deny(&authority, &user).await;
        // A line that is missing at the end of the file has another cause than one in the middle.
        wait_until("a heartbeat after the warrant", async || {
            let file = gate.read_file(SAVED);
            file.split_once(&user).is_some_and(|(_, rest)| rest.contains("complete"))
        })
        .await;
        let fixture = gate.kill();
        relay.set_open(false);
        fs::write(fixture.path(SAVED), damage(fixture.read_file(SAVED), older)).unwrap();
        // A failing disk or a power cut changes the content, and leaves the time as it was.
        let changed = fs::metadata(fixture.path(SAVED)).unwrap();
        fixture.save(STAMP, format!("{:020}.{:09}\n", changed.ctime(), changed.ctime_nsec()));

        gate = fixture.start().await;
        let warning =
            gate.wait_for_log_line(json!({"message": "the saved feed state is not used"})).await;
        assert_contains(&text(&warning["cause"]), cause);
        wait_for_attempts(&gate).await;
        assert_eq!(gate.outcome(&token_for("alice")).await, UNAVAILABLE, "{number}");
        relay.set_open(true);
        assert_eq!(wait_for_decision(&gate, &token_for(&user)).await, DENIED, "{number}");
        assert!(took_snapshot(&gate));
    }
}

#[tokio::test]
async fn a_longer_leeway_does_not_bring_back_a_token_whose_revocation_was_pruned() {
    let (authority, gate, _relay) = fleet("").await;
    // The default leeway is 30 s.
    let token = token(json!({"sub": "bob", "iat": now() - 60, "exp": now() - 27}));
    revoke(&authority, &token).await;
    gate.wait_for_metric(r#"revocations{source="authority"}"#, 1.0).await;
    gate.wait_for_metric(r#"revocations{source="authority"}"#, 0.0).await;
    grow_until_rewritten(&authority, &gate).await;
    let gate = gate.kill().secret_issuer("leeway: 5m").start().await;
    assert_eq!(wait_for_decision(&gate, &token).await, REVOKED);
}

#[tokio::test]
async fn a_state_from_another_authority_is_not_used() {
    let (authority, gate, _relay) = fleet("").await;
    let other = Relay::to(authority.api).await;
    other.set_open(false);
    let follow = format!("follow: {{urls: ['{}'], token_file: gate.token}}", other.url);
    let gate = gate.kill().with(&follow).start().await;
    wait_for_attempts(&gate).await;
    assert_eq!(gate.outcome(&token_for("alice")).await, UNAVAILABLE);
}

#[tokio::test]
async fn a_gate_that_has_met_an_unreadable_change_does_not_serve_after_a_restart() {
    let (authority, gate, relay) = fleet("").await;
    let append = r#"INSERT INTO changes (position, tag, at, body)
        SELECT MAX(position) + 1, 1, MAX(at), '{"quarantine":[]}' FROM changes"#;
    authority.open_store().execute(append, []).unwrap();
    gate.wait_for_outcome(&token_for("alice"), UNAVAILABLE).await;
    relay.set_open(false);
    let gate = gate.kill().start().await;
    wait_for_attempts(&gate).await;
    assert_eq!(gate.outcome(&token_for("alice")).await, UNAVAILABLE);
}

// Only Linux can change the limits of a running process.
#[cfg(target_os = "linux")]
fn allow_files_of(gate: &Gate, bytes: u64) {
    let limits = Some((bytes, rlimit::INFINITY));
    rlimit::prlimit(gate.process.id() as i32, rlimit::Resource::FSIZE, limits, None).unwrap();
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_gate_that_can_neither_update_nor_remove_its_file_confirms_nothing() {
    let (authority, mut gate, _relay) = fleet("").await;
    // The file can't be removed while a folder has its name. The gate still has the file open.
    gate.process.signal("STOP");
    fs::rename(gate.path(SAVED), gate.path("moved")).unwrap();
    fs::create_dir(gate.path(SAVED)).unwrap();
    allow_files_of(&gate, 0);
    gate.process.signal("CONT");
    put_warrant(&authority, "eve", json!({"match": {"subject": "eve"}, "action": "deny"})).await;
    gate.wait_for_outcome(&token_for("eve"), DENIED).await;
    let position = async || {
        gates(&authority).await.into_iter().find(|gate| gate["name"] == "far").unwrap()["position"]
            .clone()
    };
    wait_until("the gate's report", async || position().await == 0).await;

    fs::remove_dir(gate.path(SAVED)).unwrap();
    allow_files_of(&gate, rlimit::INFINITY);
    assert_eq!(deny(&authority, "mallory").await["confirmed"], 2);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn on_a_full_disk_the_file_is_removed_and_later_written_again() {
    let (authority, gate, relay) = fleet("").await;
    allow_files_of(&gate, 0);
    assert_eq!(deny(&authority, "eve").await["confirmed"], 2);
    gate.wait_for_log("the feed state cannot be saved").await;
    assert_eq!(gate.read_file(SAVED), "");

    allow_files_of(&gate, rlimit::INFINITY);
    wait_until("a saved state", async || gate.read_file(SAVED).contains("complete")).await;
    relay.set_open(false);
    let gate = gate.kill().start().await;
    assert_eq!(wait_for_decision(&gate, &token_for("eve")).await, DENIED);
}

#[tokio::test]
async fn a_file_that_has_grown_is_written_again_without_what_was_lifted() {
    let (authority, gate, relay) = fleet("").await;
    let revoked = session(&authority, "bob").await.access;
    revoke(&authority, &revoked).await;
    deny(&authority, "eve").await;
    grow_until_rewritten(&authority, &gate).await;
    deny(&authority, "mallory").await;
    assert!(gate.read_file(SAVED).len() < 1 << 20);
    relay.set_open(false);
    let gate = gate.kill().start().await;
    assert_eq!(wait_for_decision(&gate, &revoked).await, REVOKED);
    assert_eq!(gate.outcome(&token_for("eve")).await, DENIED);
    assert_eq!(gate.outcome(&token_for(&"0".repeat(200))).await, OK);
}

#[tokio::test]
async fn a_gate_that_kept_its_state_dir_is_the_same_gate() {
    let (authority, gate, relay) = fleet("").await;
    let ids = async |authority: &Authority| -> Vec<_> {
        gates(authority).await.iter().map(|gate| text(&gate["id"])).collect()
    };
    let before = ids(&authority).await;
    // The authority never hears of the run in between.
    relay.set_open(false);
    let fixture = gate.kill().start().await.kill();
    relay.set_open(true);
    let gate = fixture.start().await;
    gate.wait_until_ready().await;
    assert_eq!(deny(&authority, "eve").await, json!({"confirmed": 2, "missing": []}));
    assert_eq!(ids(&authority).await, before);

    // The same holds for the gate in the authority's own process.
    let mut gate = gate;
    gate.stop().await;
    let authority = authority.restart().await;
    assert_eq!(deny(&authority, "bob").await, json!({"confirmed": 1, "missing": []}));
}

#[tokio::test]
async fn gates_that_share_or_copy_a_state_dir_confirm_separately() {
    let (authority, mut gate, _relay) = fleet("").await;
    gate.stop().await;
    let fixture = gate.kill();
    let copy = Fixture::new()
        .await
        .file("state/bailiff.db", fs::read(fixture.path("state/bailiff.db")).unwrap());
    let shared =
        Fixture::new().await.with(&format!("state_dir: {}", fixture.path("state").display()));
    let _gate = fixture.start().await;
    let _copy = authority.start_follower(copy).await;
    let shared = authority.start_follower(shared).await;
    shared.wait_for_log("another gate uses this `state_dir`").await;
    wait_until("four gates", async || gates(&authority).await.len() == 4).await;
    assert_eq!(deny(&authority, "eve").await["confirmed"], 4);
}
