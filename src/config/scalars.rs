//! Parses single values as people write them. Each error says how to write the value instead.

use std::net::SocketAddr;
use std::ops::{Range, RangeFrom, RangeInclusive};
use std::time::Duration;

use http::Method;
use ipnet::IpNet;
use jiff::civil::DateTime;
use jiff::fmt::temporal::Pieces;
use jiff::{Span, SpanRelativeTo};

use crate::policy::address::parse_network;
use crate::policy::time::Time;

/// Parses RFC 3339, with a `T` or a space after the date, or Unix seconds.
pub fn time(text: &str) -> Result<Time, String> {
    const ADVICE: &str = "write it like `2026-12-20T09:00:00Z` or `2026-12-20 10:00:00+01:00`";
    if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        return unix_time(text).map_err(|cause| format!("{cause}; {ADVICE}"));
    }
    let mut normalized = text.replace(" +", "+").replace(" -", "-").replace(" Z", "Z");
    if let Some(local) = ["UTC", "GMT"].iter().find_map(|zone| normalized.strip_suffix(zone)) {
        // Go prints `+0000 UTC`.
        let local = local.trim_end();
        normalized = format!("{}Z", local.strip_suffix("+0000").unwrap_or(local));
    }
    let pieces = Pieces::parse(&normalized).map_err(|_| format!("this is not a time; {ADVICE}"))?;
    let (Some(clock), Some(offset)) = (pieces.time(), pieces.to_numeric_offset()) else {
        let local = pieces.date().to_datetime(pieces.time().unwrap_or_default());
        return Err(format!(
            "the time zone is missing; write `{local}Z` for UTC, or give an offset as in `{local}+01:00`"
        ));
    };
    let epoch = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
    let local = pieces.date().to_datetime(clock).duration_since(epoch).as_micros() as i64;
    Ok(Time::from_micros(local - i64::from(offset.seconds()) * 1_000_000))
}

/// Parses the time at which a warrant or a revocation ends.
///
/// A small number is probably a duration, a second id or a way to say "never". The zero time of Go
/// and .NET means "never" too. These are refused, because as times they would end the entry at
/// once.
pub fn expiry(text: &str) -> Result<Time, String> {
    const YEAR_2000: i64 = 946_684_800;
    let earliest = Time::from_seconds(if text.contains(':') { 0 } else { YEAR_2000 });
    let expires = time(text)?;
    if expires < earliest {
        let cause = "as a time this is long past; write one like `2026-12-20T09:00:00Z`, or none for no expiry";
        return Err(cause.into());
    }
    Ok(expires)
}

fn unix_time(text: &str) -> Result<Time, &'static str> {
    /// The lengths of `YYYYMMDD`, `YYYYMMDDhhmm` and `YYYYMMDDhhmmss`.
    const COMPACT_DATE_LENGTHS: [usize; 3] = [8, 12, 14];
    const YEARS: Range<f64> = 1970.0..2200.0;
    /// The years 2000 to 2099, as the count of days that a spreadsheet stores.
    const SPREADSHEET_DATES: Range<f64> = 36_526.0..73_051.0;
    const MILLISECONDS: RangeFrom<f64> = 1e12..;

    let seconds: f64 = text.parse().map_err(|_| "this is not a time")?;
    if COMPACT_DATE_LENGTHS.contains(&text.len()) && text.starts_with("20") && !text.contains('.') {
        return Err("this looks like a date, but a number is read as Unix seconds");
    }
    // As seconds, these numbers fall on the first day of 1970, which nobody means.
    if YEARS.contains(&seconds) || SPREADSHEET_DATES.contains(&seconds) {
        return Err(
            "this looks like a year or a spreadsheet's date, but a number is read as Unix seconds",
        );
    }
    if MILLISECONDS.contains(&seconds) {
        return Err("this looks like milliseconds, but a number is read as Unix seconds");
    }
    Ok(Time::from_fractional_seconds(seconds))
}

/// Parses `90s`, `1h30m`, `14d`, or a bare number of seconds.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    const CENTURY: Duration = Duration::from_hours(36_525 * 24);
    let duration = match text.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => duration_with_units(text),
    };
    duration
        .filter(|duration| *duration <= CENTURY)
        .ok_or("write a duration like `500ms`, `30s`, `5m`, `12h` or `14d`")
}

fn duration_with_units(text: &str) -> Option<Duration> {
    let span: Span = text.parse().ok()?;
    let signed = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    signed.try_into().ok()
}

/// Converts to whole seconds. It rounds up, because a TTL of 0 means that no TTL is set.
pub fn rounded_up(span: Duration) -> u64 {
    span.as_secs() + u64::from(span.subsec_nanos() > 0)
}

pub fn positive_duration(text: &str) -> Result<Duration, &'static str> {
    let span = duration(text)?;
    if span.is_zero() {
        return Err("it must be more than zero");
    }
    Ok(span)
}

/// Parses a lifetime and rounds it down, because tokens count their lifetimes in whole seconds.
pub(super) fn whole_seconds(text: &str) -> Result<Duration, &'static str> {
    match duration(text)?.as_secs() {
        0 => Err("it must be at least `1s`"),
        seconds => Ok(Duration::from_secs(seconds)),
    }
}

pub fn boolean(text: &str) -> Result<bool, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err("write `true` or `false`"),
    }
}

/// Returns a parser of the whole numbers in `range`.
pub fn number(range: RangeInclusive<u32>) -> impl Fn(&str) -> Result<u32, String> {
    move |text| {
        let number = text.replace('_', "").parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| {
            format!("write a whole number from {} to {}", range.start(), range.end())
        })
    }
}

pub fn network(text: &str) -> Result<IpNet, &'static str> {
    parse_network(text).ok_or("write an address like `192.0.2.7` or a network like `10.0.0.0/8`")
}

/// Accepts only well-known methods, because a misspelt method would never match.
pub fn method(text: &str) -> Result<Method, String> {
    const KNOWN: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE CONNECT QUERY PURGE SEARCH \
        REPORT COPY MOVE LOCK UNLOCK MKCOL MKCALENDAR PROPFIND PROPPATCH MERGE LINK UNLINK LIST ACL";
    let known = KNOWN.split(' ').find(|known| known.eq_ignore_ascii_case(text));
    known.and_then(|name| name.parse().ok()).ok_or_else(|| {
        "this is not an HTTP method; write one like `GET`, or a list like `[PUT, POST]`".into()
    })
}

pub fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = match text.rsplit_once(':') {
        Some(("", port)) => format!("0.0.0.0:{port}"),
        Some(("localhost", port)) => format!("127.0.0.1:{port}"),
        _ => text.into(),
    };
    text.parse()
        .map_err(|_| "write an address and a port, like `127.0.0.1:8080` or `\"[::]:8080\"`")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_time_in_many_spellings() {
        for text in [
            "2026-12-20T09:00:00Z",
            "2026-12-20 09:00:00z",
            "2026-12-20t10:00:00.000+01:00",
            "2026-12-20 04:00 -05:00",
            "2026-12-20 09:00:00 UTC",
            "2026-12-20 09:00:00 +0000 UTC",
            "1797757200",
            "1797757200.0",
        ] {
            assert_eq!(time(text), Ok(Time::from_seconds(1_797_757_200)), "{text}");
        }
        assert_eq!(time("9999-12-31T23:59:59Z"), Ok(Time::from_seconds(253_402_300_799)));
    }

    #[test]
    fn an_unclear_time_says_how_to_write_it() {
        for (text, hint) in [
            ("2026-12-20 09:00", "`2026-12-20T09:00:00Z`"),
            ("2026-12-20", "`2026-12-20T00:00:00Z`"),
            ("20261220", "looks like a date"),
            ("2027", "looks like a year"),
            ("46388.375", "a spreadsheet's date"),
            ("1797757200000", "milliseconds"),
            ("20/12/2026", "not a time"),
            ("20.12.2026", "not a time"),
        ] {
            assert!(time(text).unwrap_err().contains(hint), "{text}: {:?}", time(text));
        }
    }

    #[test]
    fn durations() {
        for (text, millis) in
            [("500ms", 500), ("30", 30_000), ("1h30m", 5_400_000), ("1d", 86_400_000)]
        {
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["-5s", "1mo", "soon", "99999999999999"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}
