//! Checks that the gate and the CLI read the same warrants, and that the index agrees with
//! evaluating every warrant.
//!
//! The input is a warrant file, a line of `===`, and then one request on each line, written as
//! `METHOD PATH ADDRESS STATUS CLAIMS`.

#![no_main]

use std::sync::Arc;

use bailiff::config::warrants::{as_json, parse, parse_one};
use bailiff::policy::path::PathReadings;
use bailiff::policy::request::Request;
use bailiff::policy::warrant::{
    Facts, ResponseCounters, ResponseFacts, Threshold, Warrant, WarrantIndex,
};
use bailiff_fuzz::input::{sections, stretched};
use bailiff_fuzz::{NOW, identity_of};
use serde_json::{Value, json};

libfuzzer_sys::fuzz_target!(|input: &str| {
    let [text, requests] = sections(input);
    let text = stretched(text);
    let whole = as_json(&text, Some("bare"));
    let Ok(file) = parse(&text, "file") else { return };

    // The gate streams a file. The CLI reads it whole, and sends each warrant on as JSON.
    let whole = if file.warrants.is_empty() { whole.unwrap_or_default() } else { whole.unwrap() };
    let mut sent: Vec<_> =
        whole.iter().map(|json| summary(&parse_one(&json.to_string()).unwrap().0)).collect();
    let mut streamed: Vec<_> = file.warrants.iter().map(|warrant| summary(warrant)).collect();
    sent.sort();
    streamed.sort();
    assert_eq!(sent, streamed);

    let shown: Vec<_> = file.warrants.iter().map(|warrant| as_shown(warrant)).collect();
    let index = WarrantIndex::new(file.warrants);
    for line in requests.lines().take(4) {
        check_request(&index, &shown, line);
    }
});

fn summary(Warrant { id, reason, action, expires, predicate, .. }: &Warrant) -> String {
    format!("{id:?} {reason:?} {action:?} {expires:?} {}", sorted(predicate.to_match()))
}

/// Sorts every list. JSON does not keep the order of keys, which is the order of the parts of an
/// `all`.
fn sorted(json: Value) -> Value {
    match json {
        Value::Object(members) => members.into_iter().map(|(k, v)| (k, sorted(v))).collect(),
        Value::Array(items) => {
            let mut items: Vec<_> = items.into_iter().map(sorted).collect();
            items.sort_by_cached_key(Value::to_string);
            items.into()
        }
        other => other,
    }
}

/// Reads a warrant back from the `match` that the API shows for it.
fn as_shown(warrant: &Warrant) -> Option<Warrant> {
    let shown = warrant.predicate.to_match();
    match parse_one(&json!({"id": "shown", "match": shown}).to_string()) {
        Ok((again, _)) => Some(again),
        // Keys that stood side by side are shown under an `all`, which is one level more.
        Err(problem) if problem.cause.contains("nesting") => None,
        // From the last day of 9999 on, a time is shown as a number with a note, for people.
        Err(problem) if problem.cause.contains("(Unix seconds)") => None,
        Err(problem) => panic!("{shown}: {problem:?}"),
    }
}

/// Returns `None` if the line is not a request.
fn check_request(index: &WarrantIndex, shown: &[Option<Warrant>], line: &str) -> Option<()> {
    let [method, path, client, status, claims] = line.splitn(5, ' ').collect::<Vec<_>>()[..] else {
        return None;
    };
    let method = method.parse().ok()?;
    let readings = PathReadings::of(path).ok()?;
    let identity = identity_of(claims)?;
    let request =
        Request { method: &method, path: readings.path(path), client: client.parse().ok()? };
    let facts = Facts { identity: &identity, request, now: NOW };
    let status = status.parse().ok()?;

    let before = |warrant: &Warrant| warrant.predicate.evaluate(&facts, None);
    let at_once = |threshold: &Threshold| threshold.count == 1;
    let response = ResponseFacts { status, is_reached: &at_once };
    let after = |warrant: &Warrant| warrant.predicate.evaluate(&facts, Some(response));
    let in_force = || index.iter().filter(|warrant| warrant.in_force(NOW));

    let expected = in_force().filter(|warrant| before(warrant) == Some(true));
    assert_eq!(ids(index.matching(&facts).iter()), ids(expected), "on the request");
    if index.watches_responses() {
        let expected = in_force().filter(|w| before(w).is_none() && after(w) == Some(true));
        let triggered = ResponseCounters::default().count(index, &facts, status);
        assert_eq!(ids(triggered.iter()), ids(expected), "on the response");
    }
    for (warrant, shown) in index.iter().zip(shown) {
        assert!(shown.as_ref().is_none_or(|shown| after(shown) == after(warrant)), "{shown:?}");
    }
    Some(())
}

fn ids<'a>(warrants: impl Iterator<Item = &'a Arc<Warrant>>) -> Vec<&'a str> {
    warrants.map(|warrant| &*warrant.id).collect()
}
