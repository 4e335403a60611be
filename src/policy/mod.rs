//! The rules by which a request is decided, as plain functions of values and the time.
//!
//! Nothing here does I/O, reads a clock or is async. The order in which the gate applies these
//! rules is in `gate/checks/`.
//!
//! A `match` on an enum names every variant. A catch-all arm would decide for a variant that its
//! author never saw, and might let a request through. The lints below refuse such an arm.

#![warn(clippy::wildcard_enum_match_arm)]
#![warn(clippy::match_wildcard_for_single_variants)]

pub mod address;
pub mod area;
mod binding;
pub mod claim;
pub mod denial;
pub mod derived_from;
pub mod email;
pub mod forward;
pub mod identity;
pub(crate) mod listed_enum;
pub mod path;
pub mod request;
pub mod revocation;
pub mod route;
pub mod time;
pub mod values;
pub mod warrant;

use std::hash::{BuildHasher, Hash};
use std::sync::LazyLock;

/// Hashes with one random seed for the whole process, so that a value that was hashed once for a
/// token can be looked up in any later snapshot. The result must not be stored or sent.
fn hash_of(value: impl Hash) -> u64 {
    static SEED: LazyLock<foldhash::fast::RandomState> = LazyLock::new(Default::default);
    SEED.hash_one(value)
}

/// Shortens text that came from outside before it goes into a message or a log line.
pub fn excerpt(text: &str, limit: usize) -> std::borrow::Cow<'_, str> {
    if text.len() <= limit {
        return text.into();
    }
    format!("{}…", &text[..text.floor_char_boundary(limit)]).into()
}

/// Writes an error and its causes on one line.
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_excerpt_ends_at_its_limit_on_a_whole_character() {
        assert_eq!(["abc", "abcd", "abé"].map(|text| excerpt(text, 3)), ["abc", "abc…", "ab…"]);
    }
}
