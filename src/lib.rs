//! The parts of the `bailiff` binary. None of this is a stable API.
//!
//! Each module imports only from those listed after it.

#[doc(hidden)]
pub mod cli;

#[doc(hidden)]
pub mod authority;

#[doc(hidden)]
pub mod proxy;

#[doc(hidden)]
pub mod check;

#[doc(hidden)]
pub mod gate;

#[doc(hidden)]
pub mod server;

#[doc(hidden)]
pub mod reload;

#[doc(hidden)]
pub mod jwks;

#[doc(hidden)]
pub mod feed;

#[doc(hidden)]
pub mod state;

#[doc(hidden)]
pub mod api_types;

#[doc(hidden)]
pub mod store;

#[doc(hidden)]
pub mod telemetry;

#[doc(hidden)]
pub mod files;

#[doc(hidden)]
pub mod config;

#[doc(hidden)]
pub mod jwt;

#[doc(hidden)]
pub mod policy;
