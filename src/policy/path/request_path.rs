//! A request's path, and how it is compared with a pattern.

use super::reading::Unusual;
use super::{PathFault, Pattern};

/// The readings of one path. Most paths have no encoding and no odd separator; for those this
/// holds nothing and costs no allocation.
#[derive(Clone, Debug, Default)]
pub struct PathReadings(Option<Box<Unusual>>);

/// A path together with its readings.
#[derive(Clone, Copy, Debug)]
pub struct Path<'a> {
    text: &'a str,
    unusual: Option<&'a Unusual>,
}

impl PathReadings {
    /// `text` is a path without its query.
    pub fn of(text: &str) -> Result<Self, PathFault> {
        Ok(Self(Unusual::of(text)?.map(Box::new)))
    }

    /// `text` is what these readings were made from.
    pub fn path<'a>(&'a self, text: &'a str) -> Path<'a> {
        Path { text, unusual: self.0.as_deref() }
    }

    #[cfg(test)]
    pub(super) fn is_plain(&self) -> bool {
        self.0.is_none()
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
