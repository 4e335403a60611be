//! Reads the `outside_hours` condition of a warrant.

use jiff::tz::TimeZone;

use super::Problem;
use super::fields::{Field, known_keys};
use crate::policy::warrant::Hours;

const SECONDS_PER_DAY: u32 = 86_400;
const DAY_NAMES: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

known_keys! { struct HoursFields { days, from, to, timezone } }

/// Whether each day of the week is included, starting with Monday.
type Weekdays = [bool; 7];

pub(super) fn read(field: Field<'_>) -> Result<Hours, Problem> {
    let fields: HoursFields = field.fields()?;
    let ranges: Option<Vec<Weekdays>> = fields.days.non_empty_list(|item| item.parse(day_range))?;
    let whole_days = ranges.is_some() && fields.from.get().is_none() && fields.to.get().is_none();
    let mut from = 0;
    let mut to = SECONDS_PER_DAY;
    if !whole_days {
        // As a start, `24:00` is the same as `00:00`.
        from = fields.from.require()?.parse(time_of_day)? % SECONDS_PER_DAY;
        to = fields.to.require()?.parse(time_of_day)?;
    }
    if from == to {
        return Err(field.error("`from` and `to` are the same; for whole days, give only `days`"));
    }
    let days = match ranges {
        Some(ranges) => std::array::from_fn(|day| ranges.iter().any(|range| range[day])),
        None => [true; 7],
    };
    Ok(Hours { days, from, to, zone: fields.timezone.require()?.parse(time_zone)? })
}

/// Parses one day, or a range of days that may wrap around the end of the week.
fn day_range(text: &str) -> Result<Weekdays, &'static str> {
    let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
    let first = weekday(first)?;
    let last = weekday(last)?;
    let days_after_first = |day: usize| (day + 7 - first) % 7;
    Ok(std::array::from_fn(|day| days_after_first(day) <= days_after_first(last)))
}

/// Parses the first three or more letters of a day's name. Monday is 0.
fn weekday(name: &str) -> Result<usize, &'static str> {
    let name = name.trim().to_ascii_lowercase();
    DAY_NAMES
        .iter()
        .position(|full| name.len() >= 3 && full.starts_with(&name))
        .ok_or("write a day like `mon`, or a range like `mon-fri`")
}

/// Parses `hh:mm` or `hh:mm:ss` into seconds after midnight.
fn time_of_day(text: &str) -> Result<u32, &'static str> {
    const ADVICE: &str = "write a time of day from `00:00` to `24:00`";
    let parts = text.split(':').map(|part| part.parse().ok().filter(|&number| number < 60));
    let parts: Vec<u32> = parts.collect::<Option<_>>().ok_or(ADVICE)?;
    let seconds = match parts[..] {
        [hour, minute] => hour * 3600 + minute * 60,
        [hour, minute, second] => hour * 3600 + minute * 60 + second,
        _ => return Err(ADVICE),
    };
    if seconds > SECONDS_PER_DAY {
        return Err(ADVICE);
    }
    Ok(seconds)
}

fn time_zone(name: &str) -> Result<TimeZone, &'static str> {
    TimeZone::get(name).map_err(|_| "write an IANA time zone, like `Europe/Berlin` or `UTC`")
}
