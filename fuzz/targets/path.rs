//! A path on the first line, then a route's pattern on each.

#![no_main]

use bailiff::policy::path::{Path, PathReadings, Pattern};
use bailiff::policy::route::{Route, Target, select};
use percent_encoding::percent_decode;

libfuzzer_sys::fuzz_target!(|input: &str| {
    let mut lines = input.lines();
    let text = lines.next().unwrap_or_default();
    let patterns: Vec<Pattern> = lines.take(4).filter_map(|line| line.parse().ok()).collect();
    patterns.iter().for_each(check_pattern);
    let Ok(readings) = PathReadings::of(text) else { return };
    let path = readings.path(text);
    patterns.iter().for_each(|pattern| check_match(path, pattern));

    let routes: Vec<_> = patterns.iter().map(|pattern| Route::new(vec![pattern.clone()])).collect();
    let chosen = select(&routes, Target { method: "GET", host: "", path, preflight_for: None });
    let simple: Option<Vec<_>> = patterns.iter().map(simple_segments).collect();
    for habits in 0..32 {
        let seen = as_a_server_reads(text, habits);
        let escapes =
            |segment: &Vec<u8>| matches!(&**segment, b"." | b"..") || segment.contains(&0);
        assert!(!seen.iter().any(escapes), "server {habits} reads {seen:?}");
        if let (Ok(chosen), Some(simple)) = (chosen, &simple) {
            let served = simple.iter().position(|pattern| matches(pattern, &seen));
            assert_eq!(chosen, served, "server {habits} reads {seen:?}");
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
            path.each_segment(|segment| found |= segment.eq_ignore_ascii_case(literal));
            assert!(found, "{pattern} matches a path without \"{}\"", literal.escape_ascii());
        }
    }
}

/// A model of an upstream, written apart from the gate's. Each bit of `habits` is a step it takes.
fn as_a_server_reads(path: &str, habits: u8) -> Vec<Vec<u8>> {
    let has = |bit: u8| habits >> bit & 1 == 1;
    let bare = path.split('/').map(|segment| segment.split(';').next().unwrap());
    let mut path =
        if has(0) { bare.collect::<Vec<_>>().join("/") } else { path.into() }.into_bytes();
    for _ in [1, 2].into_iter().filter(|&bit| has(bit)) {
        path = percent_decode(&path).collect();
    }
    if path == b"/" {
        return Vec::new();
    }
    let segments = path[1..].split(|&byte| byte == b'/' || (has(3) && byte == b'\\'));
    segments.filter(|segment| !(has(4) && segment.is_empty())).map(Vec::from).collect()
}

/// Only for a pattern that every server reads alike. Letters outside ASCII fold into some of ours.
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
