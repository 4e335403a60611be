//! Black-box tests: each starts the real binary in a folder of its own and talks to it over
//! loopback sockets.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod support;

mod authority;
mod cli;
mod compatibility;
mod gate;
