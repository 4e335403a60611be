//! Paths, read in every way that an upstream might read them.
//!
//! The upstream gets the path as it was sent, and servers differ in whether they decode it, fold
//! its case, or drop `;parameters` and repeated slashes. A rule is safe only if it holds for each
//! of those readings, so all of them are worked out here.

mod pattern;
mod reading;

pub use pattern::{Pattern, PatternError};
use reading::Segments;

/// Why a path is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PathFault {
    #[error("the path does not start with `/`")]
    NotAbsolute,
    #[error("the path holds a dot segment")]
    DotSegment,
    #[error("the path holds a NUL, a `#` or a non-standard encoding of ASCII")]
    Forbidden,
    #[error("the path is encoded too many times over")]
    TooManyReadings,
    #[error("the path matches different routes depending on how it is read")]
    RoutesDiffer,
}

/// The readings of one path. Most paths have no encoding and no odd separator; for those this
/// holds nothing and costs no allocation.
#[derive(Clone, Debug, Default)]
pub struct PathReadings(Option<Box<Unusual>>);

#[derive(Clone, Debug)]
struct Unusual {
    written: Segments,
    /// Each with its case folded.
    lenient: Vec<Segments>,
}

/// A path together with its readings.
#[derive(Clone, Copy, Debug)]
pub struct Path<'a> {
    text: &'a str,
    unusual: Option<&'a Unusual>,
}

impl PathReadings {
    /// `text` is a path without its query.
    pub fn of(text: &str) -> Result<Self, PathFault> {
        let rest = text.strip_prefix('/').ok_or(PathFault::NotAbsolute)?;
        if reading::is_plain(rest.as_bytes()) {
            return Ok(Self(None));
        }
        let written = reading::as_written(rest);
        let lenient = reading::every_lenient(&written)?;
        Ok(Self(Some(Box::new(Unusual { written, lenient }))))
    }

    /// `text` is what these readings were made from.
    pub fn path<'a>(&'a self, text: &'a str) -> Path<'a> {
        Path { text, unusual: self.0.as_deref() }
    }
}

impl<'a> Path<'a> {
    pub fn matches_as_written(self, pattern: &Pattern) -> bool {
        match self.unusual {
            None => pattern.matches_exactly(self.plain_segments()),
            Some(unusual) => pattern.matches_exactly(unusual.written.iter().map(Vec::as_slice)),
        }
    }

    /// How many lenient readings there are. The first only folds case.
    pub fn readings(self) -> usize {
        self.unusual.map_or(1, |unusual| unusual.lenient.len())
    }

    pub fn reading_matches(self, reading: usize, pattern: &Pattern) -> bool {
        match self.unusual {
            None => pattern.matches_leniently(self.plain_segments()),
            Some(unusual) => (unusual.lenient.get(reading))
                .is_some_and(|read| pattern.matches_leniently(read.iter().map(Vec::as_slice))),
        }
    }

    pub fn matches_in_any_reading(self, pattern: &Pattern) -> bool {
        (0..self.readings()).any(|reading| self.reading_matches(reading, pattern))
    }

    /// Visits each segment of each lenient reading. ASCII case is not folded.
    pub fn each_segment(self, visit: impl FnMut(&'a [u8])) {
        match self.unusual {
            None => self.plain_segments().for_each(visit),
            Some(unusual) => unusual.lenient.iter().flatten().map(Vec::as_slice).for_each(visit),
        }
    }

    fn plain_segments(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.text.as_bytes().split(|&byte| byte == b'/').filter(|segment| !segment.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the pattern matches as written, and in any reading.
    fn matches(pattern: &str, text: &str) -> (bool, bool) {
        let (pattern, readings) = (pattern.parse().unwrap(), PathReadings::of(text).unwrap());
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
            assert_eq!(PathReadings::of(path).err(), Some(PathFault::DotSegment), "{path}");
        }
        for path in [
            "/a/%c0%ae%c0%ae/b",
            "/a%e0%81%9c..",
            "/%f8%80%80%80%ae",
            "/a/%u002e%u002e/b",
            "/a%00.png",
            "/a#/b",
        ] {
            assert_eq!(PathReadings::of(path).err(), Some(PathFault::Forbidden), "{path}");
        }
        for path in ["/", "/.well-known/x", "/a..b/...", "/q/%2F/x", "/a//b", "/100%", "/a%23b"] {
            assert!(PathReadings::of(path).is_ok(), "{path}");
        }
    }

    #[test]
    fn endless_encoding_is_refused() {
        let path = format!("/%{}2e", "25".repeat(10));
        assert_eq!(PathReadings::of(&path).err(), Some(PathFault::TooManyReadings));
    }

    #[test]
    fn wildcards() {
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
    fn lenient_readings_see_through_disguises() {
        for path in ["/ADMIN", "/%61dmin", "//admin", "/admin/", "/admin;x", "/%2561dmin", "/admın"]
        {
            assert_eq!(matches("/admin", path), (false, true), "{path}");
        }
        assert_eq!(matches("/a/b", "/a\\b"), (false, true));
        assert_eq!(matches("/a/b", "/a%2Fb"), (false, true));
        assert_eq!(matches("/docs/", "/docs"), (false, true));
        // Split first and decoded second, as most routers do.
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
        assert_eq!([10, 1000].map(fault), [None, Some(PathFault::TooManyReadings)]);
        assert!(
            PathReadings::of(&format!("/{}%2F", "a".repeat(30_000))).is_ok(),
            "long is not odd"
        );
    }

    #[test]
    fn an_ordinary_path_has_nothing_worked_out() {
        for path in ["/", "/orders/1", "/a.b/c"] {
            assert!(PathReadings::of(path).unwrap().0.is_none(), "{path}");
        }
    }
}
