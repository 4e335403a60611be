//! Warrants: rules that match tokens by who holds them, when they were issued or how they are used.
//!
//! [`Predicate::evaluate`] alone says whether a warrant matches. [`WarrantIndex`] only chooses
//! which warrants are worth evaluating, and [`ResponseCounters`] remembers what the warrants on
//! responses have seen.
//!
//! To add a key to a warrant's `match`, add a variant to [`TokenField`] if the key compares a part
//! of the identity as text, and otherwise to [`Predicate`]. The compiler then names each place that
//! must handle the variant. It cannot ask for two things: read the key in `config/matcher.rs`, and
//! add a new kind of predicate to `predicates` in `tests/mod.rs`, which tests it against the index.

mod anchor;
mod definition;
mod hours;
mod index;
mod intervals;
mod issuance;
mod lookup;
mod matches;
mod predicate;
mod response_counters;
mod segment;
mod set;
mod term;
#[cfg(test)]
mod tests;
mod to_match;
mod token_field;

pub use definition::{Action, Warrant};
pub use hours::Hours;
pub use index::WarrantIndex;
pub use issuance::Requester;
pub use matches::Matches;
pub use predicate::{Facts, Predicate, ResponseFacts, StatusRule, Threshold};
pub use response_counters::ResponseCounters;
pub use set::{Merge, Merged, Retired, WarrantSet};
pub(super) use term::TokenTerms;
pub use token_field::TokenField;
