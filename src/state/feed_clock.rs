//! Works out how old a heartbeat is when it arrives.
//!
//! A heartbeat can wait for a long time in a proxy, on a slow link, or in the socket of a gate that
//! is paused. So a replica says when it read the change log, counted from the start of the feed.
//! The feed started after the gate asked for it, so the same count from the gate's request gives a
//! moment at which the heartbeat was true. The two hosts' wall clocks play no part.

use std::time::{Duration, Instant};

/// The clock of one feed connection.
#[derive(Clone, Copy)]
pub(super) struct FeedClock {
    /// The last reading, in milliseconds since the start of the feed.
    reading: u64,
    /// The moment at this gate that `reading` stands for.
    instant: Instant,
}

impl FeedClock {
    pub fn starting_at(requested_at: Instant) -> Self {
        Self { reading: 0, instant: requested_at }
    }

    /// Returns the moment that `reading` stands for. That is never later than `now`, so a replica
    /// whose clock runs fast builds up no lead that could hide a later delay.
    pub fn advance(&mut self, reading: u64, now: Instant) -> Instant {
        let step = Duration::from_millis(reading.saturating_sub(self.reading));
        self.reading = self.reading.max(reading);
        self.instant += step.min(now.saturating_duration_since(self.instant));
        self.instant
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delay_shows_even_after_readings_from_the_future() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let mut clock = FeedClock::starting_at(start);
        for (reading, arrives, stands_for) in [
            (500, 520, 500),
            (1000, 9000, 1000),
            (900, 9000, 1000),
            (60_000, 10_000, 10_000),
            (60_500, 15_000, 10_500),
            (u64::MAX, 16_000, 16_000),
        ] {
            assert_eq!(clock.advance(reading, at(arrives)), at(stands_for), "{reading}");
        }
    }
}
