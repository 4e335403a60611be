//! Parses and matches path patterns. `*` stands for one segment, and a final `**` for any number of
//! segments, including none.

use std::fmt;
use std::str::FromStr;

use super::PathError;
use super::reading::{self, Readings, Segments};

/// A parsed path pattern. Parsing refuses a pattern that could not mean what its author intended,
/// such as `/users/{id}`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pattern {
    text: Box<str>,
    written: Shape,
    /// The written shape with its case folded, and then the shape that a server that takes every
    /// step would make of it. This is empty for a plain pattern, where ignoring ASCII case in
    /// `written` covers both.
    lenient: Box<[Shape]>,
}

/// The segments of a pattern in one reading.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Shape {
    segments: Box<[Segment]>,
    /// Whether the segments are followed by `**`.
    open_ended: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Segment {
    /// `*`, which matches any segment that is not empty.
    Wildcard,
    Literal(Box<[u8]>),
}

/// Why a pattern is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PatternError {
    #[error("{0}")]
    Path(#[from] PathError),
    #[error(
        "`*` stands for a whole segment, as in `/files/*`; `/files/**` covers everything below"
    )]
    PartialWildcard,
    #[error("`**` can only be the last segment")]
    RestInTheMiddle,
    #[error("a path is matched without its query; leave out the `?` and what follows")]
    Query,
    #[error("a segment in braces is not a wildcard; write `*`")]
    Template,
}

impl Pattern {
    /// The segments that every matching path has in one of its lenient readings, apart from ASCII
    /// case.
    pub fn literals(&self) -> impl Iterator<Item = &[u8]> {
        let most_lenient = self.lenient.last().unwrap_or(&self.written);
        most_lenient.segments.iter().filter_map(|segment| match segment {
            Segment::Literal(literal) => Some(&**literal),
            Segment::Wildcard => None,
        })
    }

    pub(super) fn matches_exactly<'a>(&self, path: impl Iterator<Item = &'a [u8]>) -> bool {
        self.written.matches(path, |a, b| a == b)
    }

    pub(super) fn matches_leniently<'a>(
        &self,
        path: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> bool {
        let shapes = match &*self.lenient {
            [] => std::slice::from_ref(&self.written),
            shapes => shapes,
        };
        shapes.iter().any(|shape| shape.matches(path.clone(), <[u8]>::eq_ignore_ascii_case))
    }
}

impl FromStr for Pattern {
    type Err = PatternError;

    fn from_str(text: &str) -> Result<Self, PatternError> {
        let is_plain = Readings::of(text)?.is_none();
        if text.contains('?') {
            return Err(PatternError::Query);
        }
        let written = reading::as_written(&text[1..]);
        let lenient = if is_plain {
            Box::default()
        } else {
            let folded = Shape::new(reading::fold_case(&written))?;
            let most_lenient = Shape::new(reading::most_lenient(&written))?;
            [folded, most_lenient].into()
        };
        Ok(Self { text: text.into(), written: Shape::new(written)?, lenient })
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Shape {
    fn new(mut segments: Segments) -> Result<Self, PatternError> {
        let open_ended = segments.pop_if(|last| last == b"**").is_some();
        let segments = segments.into_iter().map(Segment::new).collect::<Result<_, _>>()?;
        Ok(Self { segments, open_ended })
    }

    fn matches<'a>(
        &self,
        mut path: impl Iterator<Item = &'a [u8]>,
        is_same: impl Fn(&[u8], &[u8]) -> bool,
    ) -> bool {
        for wanted in &self.segments {
            let Some(segment) = path.next() else { return false };
            let matches = match wanted {
                Segment::Literal(literal) => is_same(literal, segment),
                Segment::Wildcard => !segment.is_empty(),
            };
            if !matches {
                return false;
            }
        }
        self.open_ended || path.next().is_none()
    }
}

impl Segment {
    fn new(bytes: Vec<u8>) -> Result<Self, PatternError> {
        match &*bytes {
            b"*" => Ok(Self::Wildcard),
            b"**" => Err(PatternError::RestInTheMiddle),
            [b'{', .., b'}'] => Err(PatternError::Template),
            literal if literal.contains(&b'*') => Err(PatternError::PartialWildcard),
            _ => Ok(Self::Literal(bytes.into())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_that_would_silently_match_nothing_are_errors() {
        let cases = [
            ("admin", PatternError::Path(PathError::NotAbsolute)),
            ("/admin*", PatternError::PartialWildcard),
            ("/**/admin", PatternError::RestInTheMiddle),
            ("/search?q=x", PatternError::Query),
            ("/users/{id}", PatternError::Template),
            ("/a/../b", PatternError::Path(PathError::DotSegment)),
        ];
        for (text, expected) in cases {
            assert_eq!(text.parse::<Pattern>(), Err(expected), "{text}");
        }
    }
}
