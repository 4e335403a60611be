//! Path patterns: `*` is one segment, and a final `**` is the rest or nothing.

use std::fmt;
use std::str::FromStr;

use super::PathFault;
use super::reading::{self, Segments, Unusual};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pattern {
    text: Box<str>,
    written: Shape,
    /// The written shape with its case folded, and the shape that a lenient server would make of
    /// it. Empty when ignoring ASCII case in `written` covers both.
    lenient: Box<[Shape]>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Shape {
    /// `None` stands for `*`.
    segments: Box<[Option<Box<[u8]>>]>,
    open_ended: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PatternError {
    #[error("{0}")]
    Path(#[from] PathFault),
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
    /// Segments that every matching path has in one of its lenient readings, ASCII case aside.
    pub fn literals(&self) -> impl Iterator<Item = &[u8]> {
        let most_lenient = self.lenient.last().unwrap_or(&self.written);
        most_lenient.segments.iter().flatten().map(AsRef::as_ref)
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
        let plain = Unusual::of(text)?.is_none();
        if text.contains('?') {
            return Err(PatternError::Query);
        }
        let written = reading::as_written(&text[1..]);
        let lenient = if plain {
            Box::default()
        } else {
            let (folded, lenient) = (reading::fold(&written), reading::most_lenient(&written));
            [Shape::new(folded)?, Shape::new(lenient)?].into()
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
        let segments = segments.into_iter().map(|segment| match &*segment {
            b"*" => Ok(None),
            b"**" => Err(PatternError::RestInTheMiddle),
            [b'{', .., b'}'] => Err(PatternError::Template),
            literal if literal.contains(&b'*') => Err(PatternError::PartialWildcard),
            _ => Ok(Some(segment.into())),
        });
        Ok(Self { segments: segments.collect::<Result<_, _>>()?, open_ended })
    }

    fn matches<'a>(
        &self,
        mut path: impl Iterator<Item = &'a [u8]>,
        same: impl Fn(&[u8], &[u8]) -> bool,
    ) -> bool {
        self.segments.iter().all(|wanted| match (wanted, path.next()) {
            (Some(literal), Some(segment)) => same(literal, segment),
            (None, Some(segment)) => !segment.is_empty(),
            (_, None) => false,
        }) && (self.open_ended || path.next().is_none())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_that_would_silently_match_nothing_are_errors() {
        let cases = [
            ("admin", PatternError::Path(PathFault::NotAbsolute)),
            ("/admin*", PatternError::PartialWildcard),
            ("/**/admin", PatternError::RestInTheMiddle),
            ("/search?q=x", PatternError::Query),
            ("/users/{id}", PatternError::Template),
            ("/a/../b", PatternError::Path(PathFault::DotSegment)),
        ];
        for (text, expected) in cases {
            assert_eq!(text.parse::<Pattern>(), Err(expected), "{text}");
        }
    }
}
