//! How long to wait before a request is retried.

use std::time::Duration;

const FIRST_DELAY: Duration = Duration::from_millis(250);
const MAX_DELAY: Duration = Duration::from_secs(30);

/// Exponential backoff with jitter. Each delay is cut at random by up to half, so that clients that
/// failed together do not retry together.
pub struct Backoff {
    full_delay: Duration,
}

impl Default for Backoff {
    fn default() -> Self {
        Self { full_delay: FIRST_DELAY }
    }
}

impl Backoff {
    pub fn next_delay(&mut self) -> Duration {
        let delay = self.full_delay.mul_f64(1.0 - fastrand::f64() / 2.0);
        self.full_delay = MAX_DELAY.min(self.full_delay * 2);
        delay
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_half_a_minute() {
        let mut backoff = Backoff::default();
        for full in [250, 500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000] {
            assert!((full / 2..=full).contains(&backoff.next_delay().as_millis()));
        }
    }
}
