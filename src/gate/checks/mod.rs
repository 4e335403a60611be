//! The checks.

pub mod access;
pub mod address;
pub mod binding;
pub mod head;
pub mod revocation;
pub mod route;
pub mod warrants;
