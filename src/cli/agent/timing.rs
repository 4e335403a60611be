//! When the agent replaces a token.

use std::time::{Duration, Instant};

use crate::policy::time::Time;
use crate::state::system_time;

const MIN_RENEWAL_DELAY: Duration = Duration::from_millis(250);

/// Measures time on two clocks, and believes the clock that has advanced more. The monotonic clock
/// stands still while the machine sleeps, and the wall clock can be set back.
#[derive(Clone, Copy)]
pub(super) struct Stopwatch {
    monotonic: Instant,
    wall: Time,
}

impl Stopwatch {
    pub fn start() -> Self {
        Self { monotonic: Instant::now(), wall: system_time() }
    }

    pub fn elapsed(self) -> Duration {
        self.monotonic.elapsed().max(system_time().since(self.wall))
    }
}

/// Picks a moment between half and two thirds of a token's life. That spreads the requests of a
/// fleet, and leaves time to retry.
pub(super) fn renewal_delay(ttl_seconds: u64) -> Duration {
    let fraction = 0.5 + fastrand::f64() / 6.0;
    Duration::from_secs(ttl_seconds).mul_f64(fraction).max(MIN_RENEWAL_DELAY)
}
