//! The authority, and the gates that follow it.

mod invariants;
mod model;
mod privileges;
mod reports;
mod sessions;
