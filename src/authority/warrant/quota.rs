//! Limits the number of warrants that signals and automation rules have in force.
//!
//! Invariants:
//!
//! - A target has one warrant, because the warrant's id is a hash of the target. A later cause
//!   replaces that warrant, and needs no more room. An earlier cause changes nothing.
//! - A replacement never expires before the warrant that it replaces.
//! - Each [`Quota`] is counted apart from every other, and from the warrants that callers issue.
//! - Nothing is scanned. A quota's count is one entry, which says how many warrants expire in each
//!   of a few periods. So the count falls as time passes, without a write. A warrant keeps its room
//!   until the end of the period in which it expires, even if an operator lifts it.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::WarrantName;
use crate::authority::entries::{self, Retention};
use crate::authority::{Result, TxContext};
use crate::policy::time::Time;
use crate::store::Namespace;

/// The life of a quota's warrants is divided into this many periods.
const PERIODS: u32 = 64;
const MIN_PERIOD: Duration = Duration::from_secs(1);

/// The room for the warrants from one source.
pub struct Quota {
    /// What tells this quota from all others.
    pub key: Value,
    pub max_warrants: u32,
    /// How long after its cause a warrant expires.
    pub ttl: Duration,
}

/// A warrant that counts against a quota. One id must always be used with the same quota.
pub struct LimitedWarrant<'a> {
    pub id: &'a str,
    /// The text that is shown as the warrant's issuer.
    pub by: &'a str,
    /// The time of the event that the warrant answers.
    pub caused_at: Time,
    /// The warrant without its `id` and its `expires`.
    pub definition: Value,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
#[must_use]
pub enum Outcome {
    Issued,
    /// The target's warrant has the same cause or a later one.
    AlreadyInForce,
    /// The cause is so old that its warrant would have expired.
    Expired,
    NoRoom,
}

/// What is remembered about one warrant. Both times are in microseconds.
#[derive(Serialize, Deserialize)]
struct Reservation {
    caused_at: i64,
    period_end: i64,
}

/// How many warrants expire in each period, by the period's end in microseconds.
type Counts = BTreeMap<i64, u32>;

/// Issues a warrant or replaces it, unless that would weaken it or exceed the quota.
pub fn issue(
    ctx: &mut TxContext<'_, '_>,
    quota: &Quota,
    warrant: LimitedWarrant<'_>,
) -> Result<Outcome> {
    let LimitedWarrant { id, by, caused_at, mut definition } = warrant;
    let mut expires = caused_at.plus(quota.ttl);
    if expires <= ctx.now {
        return Ok(Outcome::Expired);
    }
    let entry = format!("quota/warrant/{id}");
    let held: Option<Reservation> = entries::get(ctx, Namespace::Strikes, &entry)?;
    if let Some(existing) = super::find(ctx, WarrantName { tenant: None, id })? {
        let is_as_late = held.as_ref().is_some_and(|held| held.caused_at >= caused_at.micros());
        // An operator may have put another warrant under this id.
        if is_as_late && existing.token.is_none() {
            ctx.wait_for_earlier_changes()?;
            return Ok(Outcome::AlreadyInForce);
        }
        if let Ok((existing, _warnings)) = existing.parse() {
            expires = expires.max(existing.expires.unwrap_or(expires));
        }
    }

    let period_end = quota.end_of_period(expires);
    if !quota.reserve(ctx, held.as_ref(), period_end)? {
        return Ok(Outcome::NoRoom);
    }
    let reservation = Reservation { caused_at: caused_at.micros(), period_end };
    let retention = Retention::Until(Time::from_micros(period_end));
    entries::put_until(ctx, Namespace::Strikes, &entry, &reservation, retention)?;
    definition["expires"] = json!(expires);
    super::issue_automatic(ctx, by, id, definition)?;
    Ok(Outcome::Issued)
}

impl Quota {
    /// Counts a warrant until `period_end`, in place of what it `held`. Returns whether it fits.
    fn reserve(
        &self,
        ctx: &mut TxContext<'_, '_>,
        held: Option<&Reservation>,
        period_end: i64,
    ) -> Result<bool> {
        let entry = format!("quota/count/{}", ctx.keyring.hash("quota", &self.key.to_string()));
        let mut counts: Counts = entries::get(ctx, Namespace::Strikes, &entry)?.unwrap_or_default();
        if let Some(count) = held.and_then(|held| counts.get_mut(&held.period_end)) {
            *count = count.saturating_sub(1);
        }
        counts.retain(|&end, &mut count| end > ctx.now.micros() && count > 0);
        if held.is_none() && counts.values().sum::<u32>() >= self.max_warrants {
            return Ok(false);
        }
        *counts.entry(period_end).or_default() += 1;
        let last_end = counts.keys().copied().fold(period_end, i64::max);
        let retention = Retention::Until(Time::from_micros(last_end));
        entries::put_until(ctx, Namespace::Strikes, &entry, &counts, retention)?;
        Ok(true)
    }

    /// The end of the period that holds `time`, in microseconds.
    fn end_of_period(&self, time: Time) -> i64 {
        let period = (self.ttl / PERIODS).max(MIN_PERIOD).as_micros();
        let period = i64::try_from(period).unwrap_or(i64::MAX);
        (time.micros() / period + 1).saturating_mul(period)
    }
}
