//! Keeps a copy of a following gate's feed state in `state_dir`, so that the gate restarts without
//! a snapshot, and can serve if its authority is down at that moment.
//!
//! The copy is one file: the whole state, and then each change and heartbeat as it arrives. It is
//! only a cache. Whenever there is a doubt about the file, the gate asks for a snapshot.
//!
//! # Invariants
//!
//! - The file is always a state that the gate really had, with the time at which that state was
//!   complete. A restart never makes a state count as newer than it is.
//! - A change is written before it is applied, so a gate that is killed has saved whatever it
//!   enforced. A slow disk delays a change by at most `WRITE_AHEAD_TIMEOUT`.
//! - A file that misses a change is removed. It is written again, from memory, at a later heartbeat.
//! - The file is never synced. Instead the gate's store records each position before the gate
//!   confirms it, and a file that ends before that position is not used. So no power cut or slow
//!   disk takes back a confirmation. If neither the store nor the file can be changed, the gate
//!   confirms nothing.
//! - A file that was copied or changed by anything else is not used.
//! - No request waits for the file. One thread writes it, from a queue that is limited in bytes.

mod file;
mod load;
mod moment;
mod saver;
mod stamp;
mod writer;

pub use saver::FeedSaver;

const FILE_NAME: &str = "feed.state";
