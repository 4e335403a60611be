//! Holds the body of a request to `limits.min_body_rate`.
//!
//! The client must send one period's worth of bytes before the gate has waited for a whole period.
//! Then the count starts again, so a fast start buys no time for later. Only the time in which the
//! gate is waiting for the client counts, as the sweeps see it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::MinBodyRate;

#[derive(Default)]
pub(super) struct BodyRate {
    received: AtomicU64,
    clock: Mutex<WaitClock>,
}

#[derive(Default)]
struct WaitClock {
    last_sweep: Option<Instant>,
    waited: Duration,
}

impl BodyRate {
    pub fn note_received(&self, bytes: usize) {
        self.received.fetch_add(bytes as u64, Relaxed);
    }

    /// Call this in every sweep. `is_waiting` says whether the gate is waiting for the client.
    pub fn is_too_slow(&self, minimum: MinBodyRate, is_waiting: bool, now: Instant) -> bool {
        let mut clock = self.clock.lock();
        let since_last_sweep = now - clock.last_sweep.replace(now).unwrap_or(now);
        let due = f64::from(minimum.bytes_per_second) * minimum.period.as_secs_f64();
        if self.received.load(Relaxed) as f64 >= due {
            self.received.store(0, Relaxed);
            clock.waited = Duration::ZERO;
        } else if is_waiting {
            clock.waited += since_last_sweep;
        }
        clock.waited > minimum.period
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the second at which a body is too slow. Each second has its bytes, and says whether
    /// the gate is waiting.
    fn ends_at(bytes_per_second: u32, second: impl Fn(u64) -> (usize, bool)) -> Option<u64> {
        let minimum = MinBodyRate { bytes_per_second, period: Duration::from_secs(10) };
        let rate = BodyRate::default();
        let start = Instant::now();
        (0..100).find(|&number| {
            let (bytes, is_waiting) = second(number);
            rate.note_received(bytes);
            rate.is_too_slow(minimum, is_waiting, start + Duration::from_secs(number))
        })
    }

    #[test]
    fn only_waiting_counts_and_a_fast_start_buys_no_time() {
        assert_eq!(ends_at(100, |_| (100, true)), None);
        assert_eq!(ends_at(100, |_| (50, true)), Some(11));
        assert_eq!(ends_at(100, |second| (if second == 0 { 1 << 30 } else { 1 }, true)), Some(11));
        assert_eq!(ends_at(100, |second| (0, second > 50)), Some(61));
        assert_eq!(ends_at(0, |_| (0, true)), None);
    }
}
