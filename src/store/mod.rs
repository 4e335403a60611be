//! Stores data in embedded SQLite or in PostgreSQL. All SQL is in this folder, one set for both.
//!
//! A [`Store`] runs closures on its own threads, and gives each closure a [`Tx`]. The queries are
//! methods of `Tx`, in one file for each group of tables.
//!
//! There is one writer at a time, across every process that shares the store. That is what makes
//! each operation atomic without further locks, and the change log free of gaps. Throughput comes
//! from committing many operations together.

mod backlog;
mod copy;
mod engine;
mod entries;
mod error;
mod fleet;
mod handle;
mod interceptions;
mod journal;
mod leases;
mod lineage;
mod location;
mod log;
mod migrations;
mod namespace;
mod postgres;
mod pruning;
mod revocations;
mod sqlite;
mod threads;
mod tx;

pub use backlog::Backlog;
pub use copy::sync_folder_of;
pub use error::StoreError;
pub use fleet::GateRow;
pub use handle::Store;
pub use journal::Journal;
pub use leases::{EndedLease, LeaseFilter, LeaseKind, LeaseRow};
pub use lineage::{LineageRow, Link, Tie};
pub use location::Location;
pub use log::{Cursor, Log, LogEntry};
pub use namespace::Namespace;
pub use postgres::Postgres;
pub use tx::Tx;
