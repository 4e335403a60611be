//! Where the time comes from.

use std::sync::Arc;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use crate::policy::time::Time;

/// Tests supply their own.
pub type Clock = Arc<dyn Fn() -> Time + Send + Sync>;

/// A clock for forgetting by. It follows the wall clock, but at no more than twice the speed of
/// time, so a wall clock that leaps ahead and back again takes no live revocation with it.
pub struct PruningClock {
    time: Time,
    read_at: Instant,
}

/// The wall clock.
pub fn system_time() -> Time {
    Time::from_micros(0).plus(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
}

impl PruningClock {
    pub fn new(wall: Time) -> Self {
        Self { time: wall, read_at: Instant::now() }
    }

    pub fn read(&mut self, wall: Time) -> Time {
        *self = Self::new(wall.min(self.time.plus(2 * self.read_at.elapsed())));
        self.time
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn pruning_does_not_follow_a_leap_ahead() {
        let (start, year) = (Time::from_seconds(1_000_000), Duration::from_secs(365 * 86_400));
        let mut clock = PruningClock::new(start);
        assert!(clock.read(start.plus(year)) < start.plus(Duration::from_secs(3600)));
        assert_eq!(clock.read(start.minus(year)), start.minus(year));
    }
}
