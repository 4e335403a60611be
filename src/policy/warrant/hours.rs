//! Decides whether a time is within weekly hours in a time zone.

use std::hash::{Hash, Hasher};

use jiff::tz::TimeZone;

use crate::policy::time::Time;

/// The same hours on some days of the week. If `to` is not after `from`, the hours cross midnight,
/// and they belong to the day on which they start.
#[derive(Clone, Debug)]
pub struct Hours {
    /// Whether the hours apply on each day, with Monday first.
    pub days: [bool; 7],
    /// Seconds after local midnight, inclusive.
    pub from: u32,
    /// Seconds after local midnight, exclusive.
    pub to: u32,
    pub zone: TimeZone,
}

impl Hours {
    pub(super) fn contains(&self, time: Time) -> bool {
        let Some(timestamp) = time.timestamp() else { return false };
        let local = self.zone.to_datetime(timestamp);
        let today = usize::from(local.weekday().to_monday_zero_offset().unsigned_abs());
        let yesterday = (today + 6) % 7;
        let widen = |part: i8| u32::from(part.unsigned_abs());
        let second =
            widen(local.hour()) * 3600 + widen(local.minute()) * 60 + widen(local.second());
        if self.from < self.to {
            self.days[today] && (self.from..self.to).contains(&second)
        } else {
            (self.days[today] && second >= self.from) || (self.days[yesterday] && second < self.to)
        }
    }
}

impl Hash for Hours {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.days, self.from, self.to, self.zone.iana_name()).hash(state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn weekdays_in_berlin(from: u32, to: u32, time: &str) -> bool {
        let days = [true, true, true, true, true, false, false];
        let zone = TimeZone::get("Europe/Berlin").unwrap();
        let time = Time::from_micros(time.parse::<jiff::Timestamp>().unwrap().as_microsecond());
        Hours { days, from: from * 3600, to: to * 3600, zone }.contains(time)
    }

    #[test]
    fn hours_follow_daylight_saving() {
        assert!(!weekdays_in_berlin(9, 17, "2026-03-27T07:59:59Z"));
        assert!(weekdays_in_berlin(9, 17, "2026-03-27T08:00:00Z"));
        assert!(!weekdays_in_berlin(9, 17, "2026-03-28T12:00:00Z"));
        assert!(weekdays_in_berlin(9, 17, "2026-03-30T07:00:00Z"));
        assert!(!weekdays_in_berlin(9, 17, "2026-03-30T15:00:00Z"));
    }

    #[test]
    fn a_night_belongs_to_the_day_it_starts_on() {
        assert!(weekdays_in_berlin(22, 6, "2026-12-18T22:00:00+01:00"));
        assert!(weekdays_in_berlin(22, 6, "2026-12-19T05:59:00+01:00"));
        assert!(!weekdays_in_berlin(22, 6, "2026-12-19T06:00:00+01:00"));
        assert!(!weekdays_in_berlin(22, 6, "2026-12-19T23:00:00+01:00"));
        assert!(!weekdays_in_berlin(22, 6, "2026-12-21T03:00:00+01:00"));
    }
}
