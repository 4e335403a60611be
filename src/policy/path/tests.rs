//! Tests the readings of a path and the matching of patterns together.

use super::*;

/// Returns whether the pattern matches as written, and whether it matches in any reading.
fn matches(pattern: &str, text: &str) -> (bool, bool) {
    let pattern = pattern.parse().unwrap();
    let readings = PathReadings::of(text).unwrap();
    let path = readings.path(text);
    (path.matches_as_written(&pattern), path.matches_in_any_reading(&pattern))
}

#[test]
fn dot_segments_are_refused_in_any_spelling() {
    for path in [
        "/..",
        "/a/./b",
        "/a/../b",
        "/a/%2e%2E/b",
        "/a/.%2e",
        "/a/..;x/b",
        "/a%2f..%2fb",
        "/a\\..\\b",
        "/a/%252e%252e/b",
        "/a/..%5cb",
        "/a/..%20/b",
        "/a/..%3b/b",
        "/a;x%2f../b",
    ] {
        assert_eq!(PathReadings::of(path).err(), Some(PathError::DotSegment), "{path}");
    }
    for path in [
        "/a/%c0%ae%c0%ae/b",
        "/a%e0%81%9c..",
        "/%f8%80%80%80%ae",
        "/a/%u002e%u002e/b",
        "/a%00.png",
        "/a#/b",
    ] {
        assert_eq!(PathReadings::of(path).err(), Some(PathError::Forbidden), "{path}");
    }
    for path in ["/", "/.well-known/x", "/a..b/...", "/q/%2F/x", "/a//b", "/100%", "/a%23b"] {
        assert!(PathReadings::of(path).is_ok(), "{path}");
    }
}

#[test]
fn endless_encoding_is_refused() {
    let path = format!("/%{}2e", "25".repeat(10));
    assert_eq!(PathReadings::of(&path).err(), Some(PathError::TooManyReadings));
}

#[test]
fn a_star_matches_one_segment_and_a_double_star_the_rest() {
    for path in ["/orders", "/orders/", "/orders/1", "/orders/1//items"] {
        assert_eq!(matches("/orders/**", path), (true, true), "{path}");
    }
    assert_eq!(matches("/orders/**", "/ordersx"), (false, false));
    assert_eq!(matches("/a/*/c", "/a/b/c"), (true, true));
    assert_eq!(matches("/a/*", "/a/b/c"), (false, false));
    assert_eq!(matches("/a/*", "/a/"), (false, false));
    assert_eq!(matches("/", "/"), (true, true));
    assert_eq!(matches("/**", "/"), (true, true));
    assert_eq!(matches("/", "/a"), (false, false));
}

#[test]
fn a_lenient_reading_matches_other_spellings_of_the_path() {
    for path in ["/ADMIN", "/%61dmin", "//admin", "/admin/", "/admin;x", "/%2561dmin", "/admın"] {
        assert_eq!(matches("/admin", path), (false, true), "{path}");
    }
    assert_eq!(matches("/a/b", "/a\\b"), (false, true));
    assert_eq!(matches("/a/b", "/a%2Fb"), (false, true));
    assert_eq!(matches("/docs/", "/docs"), (false, true));
    // Most routers split the path first and decode it second.
    assert_eq!(matches("/a/*", "/%61/x%2Fy"), (false, true));
}

#[test]
fn what_a_client_has_to_encode_still_matches_as_written() {
    assert_eq!(matches("/café/a b", "/caf%c3%A9/a%20b"), (true, true));
    assert_eq!(matches("/caf%C3%A9", "/café"), (true, true));
}

#[test]
fn the_work_that_one_path_can_cause_is_bounded() {
    let fault = |times| PathReadings::of(&"/a;b%2Fc%255Cd//e".repeat(times)).err();
    assert_eq!([10, 1000].map(fault), [None, Some(PathError::TooManyReadings)]);
    assert!(
        PathReadings::of(&format!("/{}%2F", "a".repeat(30_000))).is_ok(),
        "length alone is no reason to refuse a path"
    );
}

#[test]
fn a_plain_path_stores_no_readings() {
    for path in ["/", "/orders/1", "/a.b/c"] {
        assert!(PathReadings::of(path).unwrap().is_plain(), "{path}");
    }
}
