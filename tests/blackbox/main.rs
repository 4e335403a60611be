//! Black-box tests. Each test starts the real binary in its own temporary folder, and talks to the
//! binary over loopback sockets. The harness is in `support/`.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod support;

mod authority;
mod cli;
mod compatibility;
mod gate;
