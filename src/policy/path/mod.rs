//! Paths, read in every way that an upstream might read them.
//!
//! The upstream gets the path as it was sent, and servers differ in whether they decode it, fold
//! its case, or drop `;parameters` and repeated slashes. A rule is safe only if it holds for each
//! of those readings, so all of them are worked out here.

mod fault;
mod pattern;
mod reading;
mod request_path;
#[cfg(test)]
mod tests;

pub use fault::PathFault;
pub use pattern::{Pattern, PatternError};
pub use request_path::{Path, PathReadings};
