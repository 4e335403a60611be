//! Holds everything that a request is decided by, in memory.
//!
//! [`State`] is the root. It holds the [`Snapshot`], which is replaced as a whole, and the
//! [`FeedState`], which the authority's feed changes piece by piece. `reload/`, `jwks/` and `feed/`
//! change the state, and `gate/` reads it.

mod clock;
mod feed;
mod feed_clock;
mod feed_warrants;
mod freshness_log;
mod gauges;
mod leases;
mod merging;
mod pruning;
mod shared;
mod snapshot;
mod warrant_counts;

pub use clock::{Clock, PruningClock, system_time};
pub use feed::{FeedContents, FeedState};
pub use freshness_log::log_freshness_forever;
pub(crate) use pruning::pruning_pause;
pub use shared::State;
pub use snapshot::{Snapshot, Transmitter};
pub use warrant_counts::WarrantCounts;
