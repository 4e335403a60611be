//! Tests of the tokens that come from other tokens: what they keep, and when they end.

mod bounds;
mod delegation;
mod endings;
mod rights;
mod warrants;
