//! The rules, as plain functions of plain values and the time. No I/O and no async.

pub mod address;
pub mod area;
mod binding;
pub mod claim;
pub mod denial;
pub mod forward;
pub mod identity;
pub mod path;
pub mod request;
pub mod revocation;
pub mod route;
pub mod time;
pub mod values;
pub mod warrant;

use std::hash::{BuildHasher, Hash};
use std::sync::LazyLock;

/// One randomly seeded hash for the whole process, so that a value hashed once per token can be
/// looked up in any later snapshot.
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

/// An error and its causes on one line.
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
