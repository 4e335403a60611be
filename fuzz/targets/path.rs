//! Checks that the gate chooses the route that each kind of upstream would serve.
//!
//! The first line of the input is a path, and each other line is the pattern of one route.

#![no_main]

use bailiff::policy::path::{Path, PathReadings, Pattern};
use bailiff::policy::route::{Route, Target, select};
use percent_encoding::percent_decode;

// The steps that the model of a server may take. A server is a set of these bits.
const DROPS_PARAMETERS: u8 = 1 << 0;
const DECODES: u8 = 1 << 1;
const DECODES_AGAIN: u8 = 1 << 2;
const SPLITS_AT_BACKSLASHES: u8 = 1 << 3;
const DROPS_EMPTY_SEGMENTS: u8 = 1 << 4;
const ALL_STEPS: u8 = (1 << 5) - 1;

libfuzzer_sys::fuzz_target!(|input: &str| {
    let mut lines = input.lines();
    let text = lines.next().unwrap_or_default();
    let patterns: Vec<Pattern> = lines.take(4).filter_map(|line| line.parse().ok()).collect();
    for pattern in &patterns {
        check_pattern(pattern);
    }
    let Ok(readings) = PathReadings::of(text) else { return };
    let path = readings.path(text);
    for pattern in &patterns {
        check_match(path, pattern);
    }

    let routes: Vec<_> = patterns.iter().map(|pattern| Route::new(vec![pattern.clone()])).collect();
    let chosen = select(&routes, Target { method: "GET", host: "", path, preflight_for: None });
    let simple: Option<Vec<_>> = patterns.iter().map(simple_segments).collect();
    for steps in 0..=ALL_STEPS {
        let seen = as_a_server_reads(text, steps);
        let escapes =
            |segment: &Vec<u8>| matches!(&**segment, b"." | b"..") || segment.contains(&0);
        assert!(!seen.iter().any(escapes), "server {steps} reads {seen:?}");
        if let (Ok(chosen), Some(simple)) = (chosen, &simple) {
            let served = simple.iter().position(|pattern| matches(pattern, &seen));
            assert_eq!(chosen, served, "server {steps} reads {seen:?}");
        }
    }
});

fn check_pattern(pattern: &Pattern) {
    let text = pattern.to_string();
    assert_eq!(text.parse().as_ref(), Ok(pattern));
    assert!(PathReadings::of(&text).unwrap().path(&text).matches_as_written(pattern));
}

fn check_match(path: Path<'_>, pattern: &Pattern) {
    // Choosing a route relies on this.
    assert!(!path.matches_as_written(pattern) || path.reading_matches(0, pattern));
    // The warrant index relies on this.
    if path.matches_in_any_reading(pattern) {
        for literal in pattern.literals() {
            let mut found = false;
            path.visit_segments(|segment| found |= segment.eq_ignore_ascii_case(literal));
            assert!(found, "{pattern} matches a path without \"{}\"", literal.escape_ascii());
        }
    }
}

/// Models an upstream that takes these steps. It shares no code with the gate.
fn as_a_server_reads(path: &str, steps: u8) -> Vec<Vec<u8>> {
    let takes = |step: u8| steps & step != 0;
    let mut path = if takes(DROPS_PARAMETERS) {
        let bare = path.split('/').map(|segment| segment.split(';').next().unwrap());
        bare.collect::<Vec<_>>().join("/").into_bytes()
    } else {
        path.as_bytes().to_vec()
    };
    for step in [DECODES, DECODES_AGAIN] {
        if takes(step) {
            path = percent_decode(&path).collect();
        }
    }
    if path == b"/" {
        return Vec::new();
    }
    let is_separator = |&byte: &u8| byte == b'/' || (takes(SPLITS_AT_BACKSLASHES) && byte == b'\\');
    let mut segments: Vec<_> = path[1..].split(is_separator).map(Vec::from).collect();
    if takes(DROPS_EMPTY_SEGMENTS) {
        segments.retain(|segment| !segment.is_empty());
    }
    segments
}

/// The segments of a pattern that every server reads alike, or `None` for any other pattern. Only
/// `a` to `e` are allowed, because letters outside ASCII fold into some of the later letters.
fn simple_segments(pattern: &Pattern) -> Option<Vec<String>> {
    let simple = |segment: &str| {
        !segment.is_empty() && segment.chars().all(|c| matches!(c, 'a'..='e' | '0'..='9' | '*'))
    };
    let text = pattern.to_string();
    text[1..].split('/').map(|segment| simple(segment).then(|| segment.into())).collect()
}

fn matches(pattern: &[String], path: &[Vec<u8>]) -> bool {
    match (pattern, path) {
        ([rest], _) if rest == "**" => true,
        ([wanted, pattern @ ..], [segment, path @ ..]) => {
            let any = wanted == "*" && !segment.is_empty();
            (any || segment.eq_ignore_ascii_case(wanted.as_bytes())) && matches(pattern, path)
        }
        _ => pattern.is_empty() && path.is_empty(),
    }
}
