//! Names a moment so that a later process can tell how long ago it was.

use std::fs;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::policy::time::Time;
use crate::state::system_time;

/// Linux picks a new id at each boot. Other systems have no such file.
static BOOT_ID: LazyLock<Option<String>> = LazyLock::new(|| {
    Some(fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().into())
});

/// A moment by two clocks. The wall clock can be set back, and the uptime ends with the boot.
#[derive(Serialize, Deserialize)]
pub(super) struct Moment {
    /// Microseconds since the Unix epoch.
    wall: i64,
    uptime: Option<Uptime>,
}

#[derive(Serialize, Deserialize)]
struct Uptime {
    boot: String,
    millis: i64,
}

impl Moment {
    pub fn of(instant: Instant) -> Self {
        let uptime = Uptime::now();
        let wall = system_time();
        // This is read last, so that a pause in between makes the moment earlier and never later.
        let ago = instant.elapsed();
        Self {
            wall: wall.minus(ago).micros(),
            uptime: uptime.map(|now| Uptime { millis: now.millis - ago.as_millis() as i64, ..now }),
        }
    }

    /// The longer of the times that the two clocks give. `None` if neither clock has moved forward.
    pub fn until(&self, later: &Self) -> Option<Duration> {
        let by_wall_clock = (later.wall >= self.wall)
            .then(|| Time::from_micros(later.wall).since(Time::from_micros(self.wall)));
        let by_uptime = match (&self.uptime, &later.uptime) {
            (Some(then), Some(now)) if then.boot == now.boot => {
                let millis = u64::try_from(now.millis.saturating_sub(then.millis));
                millis.ok().map(Duration::from_millis)
            }
            _ => None,
        };
        by_wall_clock.max(by_uptime)
    }
}

impl Uptime {
    fn now() -> Option<Self> {
        let text = fs::read_to_string("/proc/uptime").ok()?;
        let seconds: f64 = text.split(' ').next()?.parse().ok()?;
        Some(Self { boot: BOOT_ID.clone()?, millis: (seconds * 1000.0) as i64 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moment(wall_seconds: i64, boot: &str, uptime_seconds: i64) -> Moment {
        Moment {
            wall: Time::from_seconds(wall_seconds).micros(),
            uptime: Some(Uptime { boot: boot.into(), millis: uptime_seconds * 1000 }),
        }
    }

    #[test]
    fn a_clock_that_was_set_back_makes_nothing_younger() {
        let saved = moment(1000, "first", 50);
        for (now, age) in [
            (moment(1010, "first", 60), Some(10)),
            (moment(1010, "first", 650), Some(600)),
            (moment(400, "first", 650), Some(600)),
            (moment(1600, "first", 60), Some(600)),
            (moment(1030, "second", 9000), Some(30)),
            (moment(400, "second", 60), None),
        ] {
            assert_eq!(saved.until(&now), age.map(Duration::from_secs));
        }
    }
}
