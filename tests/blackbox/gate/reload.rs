//! Tests files that change while the gate runs.

use std::cell::Cell;
use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;

use crate::support::*;

fn deny(subject: &str) -> String {
    warrants(&[&format!("{{id: {subject}, action: deny, match: {{subject: {subject}}}}}")])
}

/// Updates the folder `mount` as the kubelet does.
fn publish(fixture: &Fixture, version: u32, name: &str, content: &str) {
    let path = |name: &str| fixture.path("mount").join(name);
    fixture.save(&format!("mount/..v{version}/{name}"), content);
    symlink(format!("..v{version}"), path("..data_tmp")).unwrap();
    fs::rename(path("..data_tmp"), path("..data")).unwrap();
    match version {
        0 => symlink(format!("..data/{name}"), path(name)).unwrap(),
        _ => fs::remove_dir_all(path(&format!("..v{}", version - 1))).unwrap(),
    }
}

#[tokio::test]
async fn a_config_map_is_followed_through_every_swap() {
    for named in ["mount", "mount/w.yaml"] {
        let fixture = Fixture::new().await.with(&format!("warrants: [{named}]"));
        publish(&fixture, 0, "w.yaml", &deny("user0"));
        let gate = fixture.start().await;
        for version in 1..=3 {
            publish(&gate, version, "w.yaml", &deny(&format!("user{version}")));
            gate.wait_for_outcome(&token_for(&format!("user{version}")), DENIED).await;
            assert_eq!(gate.outcome(&token_for(&format!("user{}", version - 1))).await, OK);
        }
        assert_eq!(gate.metric(r#"reload_failures_total{source="warrants"}"#).await, 0.0);
    }
}

#[tokio::test]
async fn an_editors_rename_and_a_write_in_place_are_both_seen() {
    let gate = Fixture::new().await.start().await;
    let path = gate.path("warrants.yaml");
    for round in 0..2 {
        fs::rename(&path, gate.path("warrants.yaml~")).unwrap();
        fs::write(&path, deny(&format!("vim{round}"))).unwrap();
        gate.wait_for_outcome(&token_for(&format!("vim{round}")), DENIED).await;
        fs::write(&path, deny(&format!("cat{round}"))).unwrap();
        gate.wait_for_outcome(&token_for(&format!("cat{round}")), DENIED).await;
    }
}

#[tokio::test]
async fn files_come_and_go_in_a_folder_and_leftovers_are_not_read() {
    let fixture = Fixture::new().await.with("warrants: [w.d]").file("w.d/a.yaml", deny("alice"));
    for name in [".hidden.yaml", "a.yaml~", "a.yaml.bak", "..data/a.yaml", "#a.yaml#"] {
        fixture.save(&format!("w.d/{name}"), deny("bob"));
    }
    let gate = fixture.start().await;
    assert_eq!(gate.outcome(&token_for("alice")).await, DENIED);
    gate.reload("warrants", "w.d/c.yml", deny("carol")).await;
    assert_eq!(gate.outcome(&token_for("carol")).await, DENIED);
    fs::remove_file(gate.path("w.d/a.yaml")).unwrap();
    gate.wait_for_outcome(&token_for("alice"), OK).await;
    assert_eq!(gate.outcome(&token_for("bob")).await, OK);
}

#[tokio::test]
async fn a_bad_file_in_a_folder_does_not_hold_up_a_warrant_in_another() {
    let fixture = Fixture::new().await.with("warrants: [w.d]").file("w.d/a.yaml", deny("alice"));
    let gate = fixture.start().await;
    gate.save("w.d/a.yaml", "warrants: [");
    gate.wait_until_reload_fails("warrants").await;
    gate.save("w.d/b.yaml", deny("bob"));
    gate.wait_for_outcome(&token_for("bob"), DENIED).await;
    assert_eq!(gate.outcome(&token_for("alice")).await, DENIED);
}

#[tokio::test]
async fn a_warrant_that_moves_to_another_file_is_in_force_throughout() {
    let fixture = Fixture::new().await.with("warrants: [w.d]");
    let fixture = fixture.file("w.d/a.yaml", deny("alice")).file("w.d/b.yaml", deny("bob"));
    let gate = fixture.start().await;
    let outcomes =
        async || [gate.outcome(&token_for("alice")).await, gate.outcome(&token_for("bob")).await];
    // The second file is refused while the first has the id, so its old warrant stays too.
    gate.save("w.d/b.yaml", deny("alice"));
    gate.wait_until_reload_fails("warrants").await;
    assert_eq!(outcomes().await, [DENIED, DENIED]);

    gate.save("w.d/a.yaml", "warrants: []");
    gate.wait_until_reload_recovers("warrants").await;
    assert_eq!(outcomes().await, [DENIED, OK]);

    // A warrant that has left its file while another file is bad can come back, and then stays.
    gate.save("w.d/c.yaml", "warrants: [");
    gate.wait_until_reload_fails("warrants").await;
    gate.reload("warrants", "w.d/b.yaml", "warrants: []").await;
    assert_eq!(outcomes().await, [DENIED, OK]);
    gate.reload("warrants", "w.d/a.yaml", deny("alice")).await;
    gate.save("w.d/c.yaml", deny("bob"));
    gate.wait_until_reload_recovers("warrants").await;
    assert_eq!(outcomes().await, [DENIED, DENIED]);
}

#[tokio::test]
async fn a_duplicate_in_another_file_does_not_hold_up_the_file_that_has_the_id() {
    let fixture = Fixture::new().await.with("warrants: [w.d]");
    let gate = fixture.file("w.d/b.yaml", deny("alice")).start().await;
    gate.save("w.d/a.yaml", deny("alice"));
    gate.wait_until_reload_fails("warrants").await;

    let both = ["alice", "bob"].map(|name| json!({"id": name, "match": {"subject": name}}));
    gate.save("w.d/b.yaml", json!({"warrants": both}).to_string());
    wait_until("the new warrant", async || gate.outcome(&token_for("bob")).await != OK).await;
}

#[tokio::test]
async fn a_folder_that_is_replaced_whole_is_followed() {
    let fixture = Fixture::new().await.with("warrants: [w.d]").file("w.d/a.yaml", deny("alice"));
    let gate = fixture.start().await;
    fs::rename(gate.path("w.d"), gate.path("old")).unwrap();
    gate.wait_until_reload_fails("warrants").await;
    assert_eq!(gate.outcome(&token_for("alice")).await, DENIED);
    gate.save("new/b.yaml", deny("bob"));
    fs::rename(gate.path("new"), gate.path("w.d")).unwrap();
    gate.wait_for_outcome(&token_for("bob"), DENIED).await;
    gate.wait_for_outcome(&token_for("alice"), OK).await;
}

// Only Linux reports that a writer has closed a file.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_file_that_is_valid_halfway_is_not_read_until_its_writer_is_done() {
    let gate = Fixture::new().await.file("warrants.yaml", deny("alice")).start().await;
    let mut file = fs::File::create(gate.path("warrants.yaml")).unwrap();
    file.write_all(deny("bob").as_bytes()).unwrap();
    gate.wait_for_log("a writer still has the file open").await;
    assert_eq!(gate.outcome(&token_for("alice")).await, DENIED);
    file.write_all(deny("alice").strip_prefix("warrants:\n").unwrap().as_bytes()).unwrap();
    drop(file);
    gate.wait_for_outcome(&token_for("bob"), DENIED).await;
    assert_eq!(gate.outcome(&token_for("alice")).await, DENIED);
    gate.wait_until_reload_recovers("warrants").await;
}

#[tokio::test]
async fn a_bad_file_is_reported_with_its_name_line_and_cause() {
    let gate = Fixture::new().await.file("warrants.yaml", deny("alice")).start().await;
    for (content, line, cause) in [
        ("warrants:\n  - id: a\n    match:\n      subjcet: bob\n", 4, "did you mean `subject`?"),
        ("warrants:\n  - id: a\n\tmatch: {subject: bob}\n", 3, "tab"),
        (
            "warrants:\n- {id: a, match: {ip: '::1'}}\n\n\n- {id: a, match: {ip: '::2'}}\n",
            5,
            "duplicate id",
        ),
    ] {
        gate.save("warrants.yaml", content);
        let report =
            gate.wait_for_audit(json!({"event": "reload", "result": "failed", "line": line})).await;
        assert_eq!(report["file"], "warrants.yaml");
        assert_contains(report["cause"].as_str().unwrap(), cause);
        gate.wait_for_log(&format!("warrants.yaml:{line}: ")).await;
        assert_eq!(gate.outcome(&token_for("alice")).await, DENIED);
    }
    assert_eq!(gate.metric(r#"reload_failures_total{source="warrants"}"#).await, 3.0);
    gate.set_warrants(&[]).await;
    gate.wait_until_reload_recovers("warrants").await;
    assert_eq!(gate.outcome(&token_for("alice")).await, OK);
}

#[tokio::test]
async fn routes_issuers_and_the_list_of_files_follow_the_config() {
    let mut gate = Fixture::new().await.start().await;
    let key = Key::named("k");
    gate.reconfigure("routes: [{path: /health, public: true}, {path: /}]").await;
    assert_eq!(gate.get("/health").outcome().await, OK);

    gate.set("warrants: [later.yaml]");
    gate.wait_until_reload_fails("config").await;
    gate.save("later.yaml", deny("bob"));
    gate.wait_for_outcome(&token_for("bob"), DENIED).await;

    let cached = token_for("alice");
    assert_eq!(gate.outcome(&cached).await, OK);
    gate.save("jwks.json", jwks(&[&key]));
    gate.reconfigure("issuers: [{issuer: new, audiences: orders, jwks_file: jwks.json}]").await;
    assert_eq!(gate.outcome(&key.token(json!({"iss": "new"}))).await, OK);
    assert_eq!(gate.outcome(&cached).await, INVALID);
}

#[tokio::test]
async fn a_change_that_needs_a_restart_says_so() {
    let mut gate = Fixture::new().await.start().await;
    gate.reconfigure("workers: 1").await;
    gate.wait_for_log("`workers` needs a restart").await;
    assert_eq!(gate.metric("restart_required").await, 1.0);
    gate.reconfigure("workers: 2").await;
    assert_eq!(gate.metric("restart_required").await, 0.0);
}

#[tokio::test]
async fn sighup_reads_every_file_again() {
    let mut gate = Fixture::new().await.start().await;
    gate.process.signal("HUP");
    for source in ["config", "keys", "warrants", "revocations"] {
        gate.wait_for_audit(json!({"event": "reload", "result": "applied", "source": source}))
            .await;
    }
    assert_eq!(gate.outcome(&token_for("alice")).await, OK);
}

#[tokio::test]
async fn no_request_is_dropped_or_misjudged_while_everything_reloads() {
    let key = Key::named("k");
    let fixture = Fixture::new().await.jwks_issuer(&[&key]);
    let gate = fixture.file("warrants.yaml", deny("bob")).start().await;
    let done = Cell::new(false);
    let traffic = async |subject, status| {
        let token = key.token(json!({"sub": subject}));
        let request =
            format!("HEAD / HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\n\r\n");
        let mut connection = RawConnection::connect(gate.address).await;
        while !done.get() {
            connection.send(&request).await;
            assert_contains(&connection.read_head().await, status);
        }
    };
    let changes = async {
        for round in 0..4 {
            let changed = |content: String| format!("{content}# {round}\n");
            let config = format!("{}tokens: {{cache: {round}}}\n", gate.config());
            gate.reload("config", "bailiff.yaml", config).await;
            gate.reload("keys", "jwks.json", jwks(&[&Key::named("other"), &key])).await;
            gate.reload("revocations", "revoked.txt", changed("t1\n".into())).await;
            gate.reload("warrants", "warrants.yaml", changed(deny("bob"))).await;
            fs::write(gate.path("warrants.yaml"), deny("bob")).unwrap();
        }
        done.set(true);
    };
    tokio::join!(traffic("alice", "HTTP/1.1 200"), traffic("bob", "HTTP/1.1 403"), changes);
}

#[tokio::test]
async fn a_change_that_no_watch_reports_is_found_by_polling() {
    let fixture = Fixture::new().await.file("elsewhere/link", deny("alice"));
    fs::remove_file(fixture.path("warrants.yaml")).unwrap();
    fs::hard_link(fixture.path("elsewhere/link"), fixture.path("warrants.yaml")).unwrap();
    let gate = fixture.start().await;
    fs::write(gate.path("elsewhere/link"), deny("bob")).unwrap();
    gate.wait_for_outcome(&token_for("bob"), DENIED).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_config_waits_for_a_new_file_that_is_still_being_written() {
    let mut gate = Fixture::new().await.file("warrants.yaml", deny("alice")).start().await;
    let mut file = fs::File::create(gate.path("next.yaml")).unwrap();
    file.write_all(deny("bob").as_bytes()).unwrap();
    gate.set("warrants: [next.yaml]");
    gate.wait_for_log("next.yaml: a writer still has the file open").await;
    assert_eq!(gate.outcome(&token_for("alice")).await, DENIED);
    drop(file);
    gate.wait_for_outcome(&token_for("bob"), DENIED).await;
}

// Only Linux can change the limits of a running process.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_warrant_saved_while_descriptors_ran_out_is_read_later() {
    let gate = Fixture::new().await.start().await;
    let id = gate.process.id() as i32;
    let files = rlimit::Resource::NOFILE;
    let mut soft = 0;
    let mut hard = 0;
    rlimit::prlimit(id, files, None, Some((&mut soft, &mut hard))).unwrap();
    rlimit::prlimit(id, files, Some((3, hard)), None).unwrap();
    gate.save("warrants.yaml", deny("alice"));
    gate.wait_for_log("the file cannot be read").await;
    rlimit::prlimit(id, files, Some((soft, hard)), None).unwrap();
    gate.wait_for_outcome(&token_for("alice"), DENIED).await;
    assert_eq!(gate.metric(r#"reload_failures_total{source="warrants"}"#).await, 1.0);
}
