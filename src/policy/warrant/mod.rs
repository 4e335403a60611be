//! Warrants: rules that catch tokens by who holds them, when they were issued or how they are used.

mod anchor;
mod definition;
mod hours;
mod index;
mod intervals;
mod matches;
mod predicate;
mod response_counters;
mod term;
#[cfg(test)]
mod tests;
mod to_match;
mod token_field;

pub use definition::{Action, Warrant};
pub use hours::Hours;
pub use index::WarrantIndex;
pub use matches::Matches;
pub use predicate::{Facts, Predicate, StatusRule, Threshold};
pub use response_counters::ResponseCounters;
pub use term::TokenTerms;
pub use token_field::TokenField;
