//! Reads a request's path in every way that an upstream might, and matches it against patterns.
//!
//! The upstream gets the path as it was sent. Servers differ in whether they decode it, fold its
//! case, or drop `;parameters` and repeated slashes. Each combination of those steps gives one
//! *reading* of the path. A rule is safe only if it holds for each reading: a route applies only if
//! all readings choose it, and a warrant matches if any reading does. A URL crate does not help,
//! because it gives the one reading that its standard prescribes.
//!
//! Invariants:
//!
//! - The path is never rewritten. The readings are used only to decide.
//! - A path is refused if any reading has a dot segment or a NUL.
//! - A path that matches a pattern as written also matches it in reading 0. Choosing a route relies
//!   on this.
//! - If any reading matches a pattern, [`Path::visit_segments`] visits each of the pattern's
//!   [`Pattern::literals`], apart from ASCII case. The warrant index relies on this.
//! - A plain path, such as `/orders/1`, costs no allocation. The work for any other is bounded.
//!
//! The `path` fuzz target checks these rules against a separate model of a server.

mod error;
mod pattern;
mod reading;
mod request_path;
#[cfg(test)]
mod tests;

pub use error::PathError;
pub use pattern::{Pattern, PatternError};
pub use request_path::{Path, PathReadings};
