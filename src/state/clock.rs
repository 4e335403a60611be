//! Tells the time: the wall clock for decisions, and a cautious clock for pruning.

use std::sync::Arc;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use crate::policy::time::Time;

/// The source of the current time. It is [`system_time`] except in tests.
pub type Clock = Arc<dyn Fn() -> Time + Send + Sync>;

/// The clock that decides which expired entries may be forgotten.
///
/// It follows the wall clock, but advances at no more than twice the speed of real time. So a wall
/// clock that jumps ahead and back again does not cause a live revocation to be pruned.
pub struct PruningClock {
    time: Time,
    read_at: Instant,
}

/// Reads the wall clock.
pub fn system_time() -> Time {
    Time::from_micros(0).plus(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
}

impl PruningClock {
    pub fn new(wall: Time) -> Self {
        Self { time: wall, read_at: Instant::now() }
    }

    pub fn read(&mut self, wall: Time) -> Time {
        let latest_allowed = self.time.plus(2 * self.read_at.elapsed());
        *self = Self::new(wall.min(latest_allowed));
        self.time
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn pruning_does_not_follow_a_leap_ahead() {
        let start = Time::from_seconds(1_000_000);
        let year = Duration::from_secs(365 * 86_400);
        let mut clock = PruningClock::new(start);
        assert!(clock.read(start.plus(year)) < start.plus(Duration::from_secs(3600)));
        assert_eq!(clock.read(start.minus(year)), start.minus(year));
    }
}
