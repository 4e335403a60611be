//! Computes a lease's TTL, at its creation and at each renewal, by Vault's rules.
//!
//! A lease that is not periodic lives no longer than the smallest of its maximums, counted from its
//! issue. A periodic lease gets its period at each renewal, and only `explicit_max` and
//! `cut_off_in` limit its whole life. A granted TTL is never 0.

/// Whole seconds, as in Vault's API, where 0 means "not set".
pub type Seconds = u64;

/// Everything that decides a TTL.
#[derive(Clone, Copy, Debug, Default)]
pub struct Request {
    /// The mount's default TTL, or else the system's.
    pub default_ttl: Seconds,
    /// The mount's maximum TTL, or else the system's.
    pub max_ttl: Seconds,
    pub role_max: Seconds,
    /// A maximum that also limits the whole life of a periodic token.
    pub explicit_max: Seconds,
    pub period: Seconds,
    /// The TTL that was asked for at creation, or the TTL of the role or of the last grant.
    pub ttl: Seconds,
    /// The TTL that a renewal asks for, counted from now. It is only advisory.
    pub increment: Seconds,
    /// The time since the lease was issued.
    pub age: Seconds,
    /// The time left under a limit from elsewhere, such as `login.token_lifetime`. Here `Some(0)`
    /// means that no time is left.
    pub cut_off_in: Option<Seconds>,
}

#[derive(Debug, PartialEq)]
pub struct Grant {
    pub ttl: Seconds,
    /// Tells the caller that the TTL is shorter than the one it wanted.
    pub warning: Option<String>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the lease is past its maximum TTL")]
pub struct PastMaxTtl;

/// Returns the TTL that `request` wants, capped by its limits.
pub fn grant(request: Request) -> Result<Grant, PastMaxTtl> {
    let Request { max_ttl, role_max, explicit_max, period, age, .. } = request;
    let ceiling = least([max_ttl, role_max, explicit_max]);
    let (wanted, left) = if period > 0 {
        let whole_life =
            if explicit_max > 0 { explicit_max.saturating_sub(age) } else { Seconds::MAX };
        (period, ceiling.min(whole_life))
    } else {
        let wanted = first_set([request.increment, request.ttl, request.default_ttl, ceiling]);
        (wanted, ceiling.saturating_sub(age))
    };
    let ttl = wanted.min(left).min(request.cut_off_in.unwrap_or(Seconds::MAX));
    if ttl == 0 {
        return Err(PastMaxTtl);
    }
    let warning = (ttl < wanted).then(|| {
        let what = if period > 0 { "period" } else { "TTL" };
        format!(
            "{what} of \"{}\" exceeded the effective max_ttl of \"{}\"; \
             {what} value is capped accordingly",
            format_duration(wanted),
            format_duration(ttl)
        )
    });
    Ok(Grant { ttl, warning })
}

/// Returns the smallest value that is set, or 0 if none is.
pub fn least(values: impl IntoIterator<Item = Seconds>) -> Seconds {
    values.into_iter().filter(|&value| value > 0).min().unwrap_or(0)
}

/// Returns the first value that is set, or 0 if none is.
pub fn first_set(values: impl IntoIterator<Item = Seconds>) -> Seconds {
    values.into_iter().find(|&value| value > 0).unwrap_or(0)
}

/// Formats a duration like `1m30s`.
fn format_duration(seconds: Seconds) -> String {
    let parts = [(seconds / 3600, 'h'), (seconds / 60 % 60, 'm'), (seconds % 60, 's')];
    let text: String = parts
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, unit)| format!("{count}{unit}"))
        .collect();
    if text.is_empty() { "0s".into() } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Seconds = 3600;

    #[test]
    fn a_ttl_is_capped_by_every_limit() {
        let base = Request { default_ttl: 5 * HOUR, max_ttl: 30 * HOUR, ..Request::default() };
        let capped = Request { default_ttl: 5, explicit_max: 10, increment: 300, ..base };
        let periodic = Request { period: 5, explicit_max: 4, ..base };
        // The request, then the TTL and whether it was capped.
        let cases = [
            (base, Some((5 * HOUR, false))),
            (Request { ttl: 30 * HOUR, increment: HOUR, ..base }, Some((HOUR, false))),
            (Request { increment: 40 * HOUR, ..base }, Some((30 * HOUR, true))),
            (
                Request { ttl: 9 * HOUR, role_max: 4 * HOUR, increment: 5 * HOUR, ..base },
                Some((4 * HOUR, true)),
            ),
            (
                Request { period: HOUR, role_max: 2 * HOUR, increment: 3 * HOUR, ..base },
                Some((HOUR, false)),
            ),
            (Request { period: 2 * HOUR, explicit_max: HOUR, ..base }, Some((HOUR, true))),
            (Request { default_ttl: 10, max_ttl: 10, age: 2, ..base }, Some((8, true))),
            (Request { period: 5, max_ttl: 10, increment: 2, age: 3, ..base }, Some((5, false))),
            (Request { period: 5, max_ttl: 10, age: 1000, ..base }, Some((5, false))),
            (Request { age: 2, ..capped }, Some((8, true))),
            (Request { age: 4, ..capped }, Some((6, true))),
            (Request { age: 10, ..capped }, None),
            (Request { age: 12, ..capped }, None),
            (periodic, Some((4, true))),
            (Request { increment: 76, age: 2, ..periodic }, Some((2, true))),
            (Request { period: HOUR, cut_off_in: Some(60), ..base }, Some((60, true))),
            (Request { cut_off_in: Some(0), ..base }, None),
        ];
        for (request, expected) in cases {
            let granted = grant(request).ok().map(|grant| (grant.ttl, grant.warning.is_some()));
            assert_eq!(granted, expected, "{request:?}");
        }
    }

    #[test]
    fn a_warning_names_both_durations() {
        let warning = grant(Request { max_ttl: 90, increment: 2 * HOUR, ..Request::default() })
            .unwrap()
            .warning;
        assert!(
            warning
                .unwrap()
                .starts_with(r#"TTL of "2h" exceeded the effective max_ttl of "1m30s""#)
        );
    }

    #[test]
    fn a_capped_period_is_called_a_period() {
        let grant = grant(Request { max_ttl: 90, period: HOUR, ..Request::default() }).unwrap();
        assert!(grant.warning.unwrap().starts_with(r#"period of "1h" exceeded"#));
    }
}
