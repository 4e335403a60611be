//! What the gate knows.

mod clock;
mod feed;
mod gauges;
mod leases;
mod pruning;
mod shared;
mod snapshot;

pub use clock::{Clock, PruningClock, system_time};
pub use feed::FeedState;
pub(crate) use pruning::pruning_pause;
pub use shared::State;
pub use snapshot::Snapshot;
