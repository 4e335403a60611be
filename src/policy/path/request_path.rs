//! Compares a request's path with a pattern, as it is written or in any of its readings.

use super::reading::Readings;
use super::{PathError, Pattern};

/// The readings of one path, without its text.
///
/// Most paths are plain: they have no encoding and no unusual separator. For those this holds
/// nothing and costs no allocation.
#[derive(Clone, Debug, Default)]
pub struct PathReadings(Option<Box<Readings>>);

/// A path together with its readings.
#[derive(Clone, Copy, Debug)]
pub struct Path<'a> {
    text: &'a str,
    /// `None` if the path is plain. Its one reading is then taken from `text`.
    readings: Option<&'a Readings>,
}

impl PathReadings {
    /// `text` is a path without its query.
    pub fn of(text: &str) -> Result<Self, PathError> {
        Ok(Self(Readings::of(text)?.map(Box::new)))
    }

    /// `text` must be the path that these readings were made from.
    pub fn path<'a>(&'a self, text: &'a str) -> Path<'a> {
        Path { text, readings: self.0.as_deref() }
    }

    #[cfg(test)]
    pub(super) fn is_plain(&self) -> bool {
        self.0.is_none()
    }
}

impl<'a> Path<'a> {
    /// Whether the pattern matches for a server that takes no step and does not fold case.
    pub fn matches_as_written(self, pattern: &Pattern) -> bool {
        match self.readings {
            None => pattern.matches_exactly(self.plain_segments()),
            Some(readings) => pattern.matches_exactly(readings.written.iter().map(Vec::as_slice)),
        }
    }

    /// The number of lenient readings, which is at least 1. Reading 0 only folds case.
    pub fn reading_count(self) -> usize {
        self.readings.map_or(1, |readings| readings.lenient.len())
    }

    /// Whether the pattern matches the lenient reading with this number.
    pub fn reading_matches(self, reading: usize, pattern: &Pattern) -> bool {
        let Some(readings) = self.readings else {
            return pattern.matches_leniently(self.plain_segments());
        };
        let Some(segments) = readings.lenient.get(reading) else { return false };
        pattern.matches_leniently(segments.iter().map(Vec::as_slice))
    }

    pub fn matches_in_any_reading(self, pattern: &Pattern) -> bool {
        (0..self.reading_count()).any(|reading| self.reading_matches(reading, pattern))
    }

    /// Visits each segment of each lenient reading. The caller must ignore ASCII case, because the
    /// segments of a plain path are not folded.
    pub fn visit_segments(self, mut visit: impl FnMut(&'a [u8])) {
        match self.readings {
            None => {
                for segment in self.plain_segments() {
                    visit(segment);
                }
            }
            Some(readings) => {
                for segment in readings.lenient.iter().flatten() {
                    visit(segment);
                }
            }
        }
    }

    fn plain_segments(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.text.as_bytes().split(|&byte| byte == b'/').filter(|segment| !segment.is_empty())
    }
}
