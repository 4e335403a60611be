//! Tests the authority's security log, and the stream of its events.

use http_body_util::BodyExt;
use hyper::body::Incoming;

use crate::support::*;

/// Returns the id and the subject of each complete event in a stream's text.
fn parse_events(stream: &str) -> Vec<(u64, Value)> {
    let whole = stream.rsplit_once("\n\n").map_or("", |(whole, _)| whole);
    let frames =
        whole.split("\n\n").filter_map(|frame| frame.strip_prefix("id: ")?.split_once("\ndata: "));
    let subject = |data| serde_json::from_str::<Value>(data).unwrap()["subject"].clone();
    frames.map(|(id, data)| (id.parse().unwrap(), subject(data))).collect()
}

async fn next_events(body: &mut Incoming, count: usize) -> Vec<(u64, Value)> {
    let mut stream = String::new();
    let reading = async {
        while parse_events(&stream).len() < count {
            let frame = body.frame().await.unwrap().unwrap();
            stream += str::from_utf8(frame.data_ref().unwrap()).unwrap();
        }
    };
    with_timeout("events", reading).await;
    parse_events(&stream)
}

#[tokio::test]
async fn every_issue_refresh_transition_interception_and_revocation_is_an_event() {
    let fixture = Fixture::new().await.warrants(&["{id: trap, match: {path: /trap}}"]);
    let authority = Authority::init(
        fixture.authority("entry_area: hall, areas: {hall: {to: [stock]}, stock: {}}"),
    )
    .await;
    let first = session(&authority, "alice").await;
    let second = refreshed(&authority, &first).await;
    let stock = exchanged(&authority, &second.access, &[("area", "stock")]).await;
    authority.exchange(&stock, &[("area", "hall")]).await;
    exchanged(&authority, &stock, &[("actor_token", &token_for("cart"))]).await;
    assert_eq!(authority.get("/trap").token(&stock).outcome().await, REVOKED);
    wait_until("the gate's report", async || {
        !authority.events(json!({"warrant": "trap"})).await.is_empty()
    })
    .await;
    authority.refresh(&first.refresh).await;

    let events = authority.events(json!({"subject": "alice"})).await;
    let names: Vec<_> = events.iter().map(|event| text(&event["event"])).collect();
    let expected = "session_issued session_refreshed transition transition_refused delegation \
        interception refresh_reused revocation";
    assert_eq!(names.join(" "), expected);
    assert_eq!(
        json!([events[0]["actor"]["subject"], events[0]["client"]]),
        json!(["root", "127.0.0.1"])
    );
    assert_eq!(json!([events[2]["from"], events[2]["area"]]), json!(["hall", "stock"]));
    assert_eq!(events[7]["lease"], claims_of(&stock)["sid"]);
    assert_eq!(authority.wait_for_audit(json!({"event": "refresh_reused"})).await, events[6]);
    for secret in [&first.refresh, &stock, &authority.root] {
        assert_not_contains(&json!(events).to_string(), secret);
    }
}

#[tokio::test]
async fn a_stream_is_live_and_resumes_after_a_crash_with_no_gap_or_repeat() {
    let authority = Authority::start("").await;
    let live = authority.as_root("GET", "/v1/events?tail=0").open().await;
    assert_eq!(live.headers()["content-type"], "text/event-stream");
    session(&authority, "alice").await;
    let [(id, subject)] = next_events(&mut live.into_body(), 1).await.try_into().unwrap();
    assert_eq!(subject, "alice");

    session(&authority, "bob").await;
    let authority = authority.restart().await;
    let resumed = authority
        .as_root("GET", "/v1/events")
        .header("last-event-id", &id.to_string())
        .open()
        .await;
    session(&authority, "carol").await;
    let missed = [(id + 1, json!("bob")), (id + 2, json!("carol"))];
    assert_eq!(next_events(&mut resumed.into_body(), 2).await, missed);
    for query in [format!("after={id}"), "tail=2".into()] {
        assert_eq!(
            parse_events(
                &authority.as_root("GET", &format!("/v1/events?follow=false&{query}")).await.text()
            ),
            missed
        );
    }
}

#[tokio::test]
async fn a_stream_needs_a_policy_and_ends_with_its_token() {
    let authority = Authority::start("").await;
    assert_eq!(authority.api("GET", "/v1/events").outcome().await, VAULT_DENIED);
    let reader =
        authority.token_with_policy("reader", r#"path "events" { capabilities = ["read"] }"#).await;
    let open = authority.api("GET", "/v1/events").token(&reader).open().await;
    authority.write("/v1/auth/token/revoke", json!({"token": reader})).await;
    assert_eq!(Reply::read(open).await.status, 200);
}
