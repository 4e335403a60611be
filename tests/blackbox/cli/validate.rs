//! Tests `bailiff validate`.

use crate::support::*;

#[tokio::test]
async fn validate_counts_what_it_read_and_creates_nothing() {
    let fixture = Fixture::new().await.file("revoked.txt", "t1\nt2\n");
    let fixture = fixture.warrants(&["{id: old, expires: 1700000000, match: {subject: a}}"]);
    let output = fixture.expect_valid().await;
    assert_contains(&output.stdout, "1 issuer, 1 route, 1 warrant, 2 revocations");
    assert_contains(&output.stderr, "has expired");
    assert!(!fixture.path("state").exists());
}

#[tokio::test]
async fn validate_names_every_bad_file() {
    let fixture = Fixture::new().await.file("warrants.yaml", "").file("revoked.txt", "t1 soon\n");
    let errors = fixture.file("secret.key", "").validation_errors().await;
    for place in ["warrants.yaml: ", "revoked.txt:1: ", "secret.key: "] {
        assert_contains(&errors, place);
    }
}

#[tokio::test]
async fn paths_are_relative_to_the_config_and_values_may_come_from_the_environment() {
    let fixture = Fixture::new().await.with("warrants: ['${LIST}']");
    assert_contains(&fixture.validation_errors().await, "`LIST` is not set");
    let elsewhere = tempfile::tempdir().unwrap();
    let config = fixture.path("bailiff.yaml");
    let mut command = bailiff(elsewhere.path(), None);
    command.args(["validate", "--config"]).arg(config).env("LIST", "warrants.yaml");
    assert_eq!(run(&mut command, "").await.code, Some(0));
}

#[tokio::test]
async fn validate_finds_flaws_in_the_graph_and_draws_it() {
    let graph = "entry_area: hall, areas: {
        hall: {to: [stock]}, stock: {to: [hall]}, old-attic: {to: [hall]}}";
    let routes =
        "routes: [{path: /billing, area: billing}, {path: /stock, area: stock}, {path: /**}]";
    let fixture = Fixture::new().await.with(routes).authority(graph);
    let warnings = fixture.expect_valid().await.stderr;
    assert_contains(&warnings, "the area `old-attic` is unreachable");
    assert_contains(&warnings, "a route needs the area `billing`, which is not declared");

    let drawn = fixture.run(&["validate", "--config", "bailiff.yaml", "--mermaid"]).await.stdout;
    let attic = "area_6f6c642d6174746963";
    let expected = format!(
        "stateDiagram-v2\n    [*] --> hall\n    hall --> stock\n    \
         state \"old-attic\" as {attic}\n    {attic} --> hall\n    stock --> hall\n"
    );
    assert_eq!(drawn, expected);

    let fixture = fixture.authority("entry_area: hall, areas: {hall: {to: [stok]}, stock: {}}");
    assert_contains(&fixture.validation_errors().await, "`stock`");
    assert_contains(
        &fixture.authority("areas: {hall: {}}").validation_errors().await,
        "entry_area",
    );
}

#[tokio::test]
async fn validate_warns_if_every_issuers_tokens_can_be_exchanged() {
    let mut fixture = Fixture::new().await;
    assert_eq!(fixture.expect_valid().await.stderr, "");
    fixture = fixture.authority("");
    assert_contains(
        &fixture.expect_valid().await.stderr,
        "`authority.exchange_issuers` is not set",
    );
    for list in ["[]", &format!("['{ISSUER}']")] {
        fixture = fixture.authority(&format!("exchange_issuers: {list}"));
        assert_eq!(fixture.expect_valid().await.stderr, "", "{list}");
    }
    assert_eq!(fixture.authority("").with("issuers: []").expect_valid().await.stderr, "");
}
