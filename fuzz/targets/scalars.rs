//! Checks that each kind of scalar stays in its range, and reads back as it is shown.
//!
//! The input is one value of a config or a warrant.

#![no_main]

use std::time::Duration;

use bailiff::config::scalars::{duration, expiry, listen_address, method, number, time};
use bailiff::policy::claim::ClaimPath;
use bailiff::policy::time::Time;

const CENTURY: Duration = Duration::from_secs(36_525 * 86_400);

libfuzzer_sys::fuzz_target!(|input: &str| {
    let text = input.trim();
    // From the last day of 9999 on, a time is shown as a number with a note, for people.
    if let Some(read) = time(text).ok().filter(|read| read.timestamp().is_some()) {
        assert_eq!(time(&read.to_string()), Ok(read));
    }
    if let Ok(read) = expiry(text) {
        assert!(time(text) == Ok(read) && read >= Time::from_seconds(0));
    }
    if let Ok(read) = duration(text) {
        // Anything longer could overflow when it is added to an `Instant`.
        assert!(read <= CENTURY);
        assert_eq!(duration(&format!("{}.{:09}s", read.as_secs(), read.subsec_nanos())), Ok(read));
    }
    if let Ok(read) = listen_address(text) {
        assert_eq!(listen_address(&read.to_string()), Ok(read));
    }
    assert!(method(text).ok().is_none_or(|read| read.as_str().eq_ignore_ascii_case(text)));
    assert!(number(1..=1024)(text).ok().is_none_or(|read| (1..=1024).contains(&read)));
    let path = ClaimPath::new(text);
    assert_eq!(ClaimPath::new(&path.to_string()), path);
});
