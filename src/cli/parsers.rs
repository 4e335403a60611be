//! The parsers that clap calls for the values of flags and arguments.

use std::time::Duration;

use crate::config::scalars;
use crate::policy::time::Time;
use crate::state::system_time;

/// Parses a time, or a duration from now.
pub fn future_time(text: &str) -> Result<Time, String> {
    if let Some(duration) = duration_with_unit(text) {
        return Ok(system_time().plus(duration));
    }
    scalars::expiry(text).map_err(|cause| format!("{cause}; or a duration like `2h`"))
}

/// Parses a time, the word `now`, or a duration before now.
pub fn past_time(text: &str) -> Result<Time, String> {
    if let Some(duration) = duration_with_unit(text) {
        return Ok(system_time().minus(duration));
    }
    if text.eq_ignore_ascii_case("now") {
        return Ok(system_time());
    }
    // `expiry` rejects a small number, which is more likely a duration that lacks its unit. The
    // advice that `expiry` gives is about the future, so the error comes from `time` instead.
    if let Ok(time) = scalars::expiry(text) {
        return Ok(time);
    }
    let cause = match scalars::time(text) {
        Ok(_) => "as a time this is long past".into(),
        Err(cause) => cause,
    };
    Err(format!("{cause}; or `now`, or a duration like `2h` for that long ago"))
}

/// Where a time is also allowed, a duration needs a unit. A bare number is a Unix time, and nobody
/// who types `09:00` means a duration.
fn duration_with_unit(text: &str) -> Option<Duration> {
    if text.ends_with(char::is_alphabetic) { scalars::duration(text).ok() } else { None }
}

/// Parses a duration, and rounds it up to whole seconds.
pub fn seconds(text: &str) -> Result<u64, &'static str> {
    scalars::duration(text).map(scalars::rounded_up)
}

/// Parses `NAME=VALUE`.
pub fn name_and_value(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.into(), value.into())),
        _ => Err("write it as NAME=VALUE"),
    }
}

/// Parses a name that becomes one segment of a request's path.
pub fn path_segment(text: &str) -> Result<String, &'static str> {
    if text.trim().is_empty() || text.contains('/') {
        return Err("a name can't be empty or hold a `/`");
    }
    Ok(text.into())
}
