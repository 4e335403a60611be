//! Decides how soon a gate reports that its warrants have changed.
//!
//! Someone may be waiting for that report, so the first few reports go out at once. But every
//! logout at a provider changes the warrants, and each report costs the gate a synced write and the
//! authority a request. So under steady change, one report covers many changes.
//!
//! The fleet's simulator includes this file, so the file imports nothing from this crate.

use std::time::{Duration, Instant};

/// Under steady change, the reports of one gate are at least this far apart.
const MIN_GAP: Duration = Duration::from_millis(250);
/// How far ahead of that pace a gate may get after a quiet time.
const BURST: Duration = Duration::from_secs(2);
/// With this spread, a gate reports changes no more often than it reports anyway.
const MAX_SPREAD: Duration = Duration::from_secs(2);

pub struct Pace {
    /// Over how long a time the authority wants its gates to spread their reports of one change.
    spread: Duration,
    /// When the reports so far would have ended, if each had taken one gap.
    busy_until: Instant,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self { spread: Duration::ZERO, busy_until: now }
    }

    pub fn set_spread(&mut self, spread: Duration) {
        self.spread = spread.min(MAX_SPREAD);
    }

    /// How long to wait before reporting a change that has arrived `now`.
    pub fn delay(&self, now: Instant) -> Duration {
        let ahead = self.busy_until.saturating_duration_since(now).saturating_sub(BURST);
        ahead.max(self.spread.mul_f64(fastrand::f64()))
    }

    /// Call this when a change is reported.
    pub fn note_report(&mut self, now: Instant) {
        self.busy_until = self.busy_until.max(now) + MIN_GAP.max(2 * self.spread);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns when each report goes out, during a minute in which there is always news.
    fn reports(spread: Duration) -> Vec<Duration> {
        let start = Instant::now();
        let mut pace = Pace::new(start);
        pace.set_spread(spread);
        let mut now = start;
        let mut reports = Vec::new();
        while now - start < Duration::from_secs(60) {
            now += pace.delay(now);
            pace.note_report(now);
            reports.push(now - start);
        }
        reports
    }

    #[test]
    fn the_first_reports_go_out_at_once_and_the_rest_four_times_a_second() {
        let reports = reports(Duration::ZERO);
        assert_eq!(reports[..9], [Duration::ZERO; 9]);
        assert!(reports[8..].windows(2).all(|pair| pair[1] - pair[0] == MIN_GAP));
    }

    #[test]
    fn the_gates_of_a_large_fleet_report_less_often_but_never_stop() {
        assert_eq!(reports(Duration::from_millis(1500)).len(), 22);
        assert_eq!(reports(Duration::MAX).len(), 17);
    }
}
