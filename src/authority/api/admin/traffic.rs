//! Serves what the gates have counted over time: their decisions, and each warrant's hits.

use std::collections::BTreeMap;

use crate::api_types::Seconds;
use crate::api_types::traffic::{Traffic, WarrantHits, WindowQuery};
use crate::authority::api::{Call, Input, Output};
use crate::authority::error::require;
use crate::authority::token::Caller;
use crate::authority::warrant::WarrantName;
use crate::authority::{Result, TxContext};
use crate::policy::time::Time;

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
/// Counts are kept for this many seconds.
const MAX_WINDOW: u64 = 24 * HOUR;
const MAX_STEPS: u64 = 60;

/// Equal steps of time. The last step holds the present.
struct Window {
    from: Time,
    step_seconds: u64,
    steps: usize,
}

pub fn decisions(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let window = Window::requested(&call.input, ctx.now)?;
    let mut traffic = Traffic {
        from: window.from.into(),
        step: window.step_seconds,
        allowed: vec![0; window.steps],
        refused: vec![0; window.steps],
        reasons: BTreeMap::new(),
    };
    for (reason, counts) in window.series(ctx, "decision:", "")? {
        let sums = if matches!(reason.as_str(), "allowed" | "public") {
            &mut traffic.allowed
        } else {
            traffic.reasons.insert(reason, counts.iter().sum());
            &mut traffic.refused
        };
        for (sum, count) in sums.iter_mut().zip(counts) {
            *sum += count;
        }
    }
    Ok(Output::json(traffic))
}

pub fn warrant_hits(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let window = Window::requested(&call.input, ctx.now)?;
    let tenant = call.arguments.first().map(String::as_str);
    let name_prefix = WarrantName { tenant, id: "" }.full();
    let hits = window.series(ctx, "warrant:", &name_prefix)?;
    Ok(Output::json(WarrantHits { from: window.from.into(), step: window.step_seconds, hits }))
}

impl Window {
    fn requested(input: &Input, now: Time) -> Result<Self> {
        let query = WindowQuery { window: input.get("window")? };
        let Seconds(length) = query.window.unwrap_or(Seconds(HOUR));
        require((MINUTE..=MAX_WINDOW).contains(&length), "`window` is from `1m` to `24h`")?;
        input.refuse_unread()?;
        let step_seconds = length.div_ceil(MAX_STEPS * MINUTE) * MINUTE;
        let steps = length.div_ceil(step_seconds);
        let first_step = now.seconds() / step_seconds as i64 + 1 - steps as i64;
        let from = Time::from_seconds(first_step * step_seconds as i64);
        Ok(Self { from, step_seconds, steps: steps as usize })
    }

    /// The counts of one `kind` whose names start with `name_prefix`, by name and by step.
    fn series(
        &self,
        ctx: &mut TxContext<'_, '_>,
        kind: &str,
        name_prefix: &str,
    ) -> Result<BTreeMap<String, Vec<i64>>> {
        let mut series = BTreeMap::new();
        for (at, name, count) in ctx.tx.counts(&format!("{kind}{name_prefix}"), self.from)? {
            let name = name.strip_prefix(kind).unwrap_or(&name).to_owned();
            let step = (at.since(self.from).as_secs() / self.step_seconds) as usize;
            // Another replica's clock may be ahead, so a count can lie after the last step.
            let step = step.min(self.steps - 1);
            series.entry(name).or_insert_with(|| vec![0; self.steps])[step] += count;
        }
        Ok(series)
    }
}
