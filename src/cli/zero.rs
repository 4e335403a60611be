//! Warns of flags that are given as 0.
//!
//! Vault's API reads 0 as "not set". A person who writes 0 means "forever" or "none", and would get
//! neither without noticing. Scripts pass 0 for the default, so it is not an error.

use super::output::{format_duration, print_warning};

/// `granted` is the new token's TTL in seconds, or 0 if the token never expires.
pub fn warn_of_ttl(ttl: Option<u64>, granted: u64) {
    if ttl == Some(0) && granted > 0 {
        print_warning(format!(
            "--ttl 0 means the default, so the token expires in {}; \
             for a token that lasts as long as it is renewed, use --period",
            format_duration(granted)
        ));
    }
}

/// `granted` is the TTL after the renewal, in seconds.
pub fn warn_of_increment(increment: Option<u64>, granted: u64) {
    if increment == Some(0) && granted > 0 {
        print_warning(format!(
            "--increment 0 means the default, so the lease lasts for another {}; \
             to end it, use `revoke`",
            format_duration(granted)
        ));
    }
}

/// For a flag whose 0 has no effect. `result` says what holds instead.
pub fn warn_of_flag(flag: &str, value: Option<u64>, result: &str) {
    if value == Some(0) {
        print_warning(format!("{flag} 0 is the same as leaving the flag out: {result}"));
    }
}
