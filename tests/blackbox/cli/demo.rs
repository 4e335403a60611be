//! Tests `bailiff demo`.

use crate::support::*;

#[tokio::test]
async fn the_demo_tells_its_story_and_its_suggestions_work_until_ctrl_c() {
    let folder = tempfile::tempdir().unwrap();
    let mut demo =
        Process::spawn(bailiff(folder.path(), None).arg("demo").env("TMPDIR", folder.path()));
    demo.read_stdout();
    wait_until("the story to end", async || demo.stdout().contains("Ctrl-C")).await;
    let story = demo.stdout();
    let statuses = story.split("-> ").skip(1).map(|rest| &rest[..3]);
    let warrant = ["200", "403", "200"];
    let login = ["201", "200", "403"];
    let promotion = ["200", "200"];
    let reuse = ["200", "401", "403"];
    assert_eq!(Vec::from_iter(statuses), [&warrant[..], &login, &promotion, &reuse].concat());

    let after = |label| story.lines().find_map(|line| line.strip_prefix(label)).unwrap().trim();
    let console = after("Console: http://").strip_suffix("/ui/").unwrap().parse().unwrap();
    assert_eq!(
        RequestBuilder::new(console, "GET", "/v1/warrants").token(after("Token:")).await.status,
        200
    );

    let suggested = story.lines().skip_while(|line| !line.starts_with("Try it")).skip(1);
    let script = Vec::from_iter(suggested.take_while(|line| !line.is_empty())).join("\n");
    let mut shell = std::process::Command::new("/bin/sh");
    shell.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
    let tried = run(shell.args(["-ec", &script]), "").await;
    assert_eq!(tried.code, Some(0), "{tried:?}");
    for part in [r#"{"hello":"bob"}"#, r#""error":"token_revoked""#, "refresh_reused"] {
        assert_contains(&tried.stdout, part);
    }

    demo.signal("INT");
    assert_eq!(demo.exit().await.code(), Some(0));
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}
