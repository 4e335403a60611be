//! Tests of the command line. A test of a command that calls the authority starts its own
//! authority.

mod agent;
mod connection;
mod demo;
mod events;
mod explain;
mod help;
mod init;
mod keys;
mod leases;
mod operator;
mod policies;
#[cfg(target_os = "linux")]
mod questions;
mod revoke;
mod serve;
mod tokens;
mod users;
mod validate;
mod warrants;
