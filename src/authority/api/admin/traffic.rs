//! What the gates have counted, over time.

use std::collections::BTreeMap;

use serde_json::json;

use crate::authority::api::input::Ttl;
use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::token::Caller;
use crate::authority::warrant::WarrantName;
use crate::authority::{Result, TxContext};
use crate::policy::time::Time;

const MINUTE: u64 = 60;
/// As far back as counts are kept.
const MAX_WINDOW: u64 = 24 * 3600;
const MAX_STEPS: u64 = 60;

/// Equal steps of time, the last of which holds now.
struct Window {
    from: Time,
    step: u64,
    steps: usize,
}

pub fn decisions(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let window = Window::asked(call, ctx.now)?;
    let (mut allowed, mut refused) = (vec![0; window.steps], vec![0; window.steps]);
    let mut reasons = BTreeMap::new();
    for (reason, counts) in window.series(ctx, "decision:", "")? {
        let passes = matches!(reason.as_str(), "allowed" | "public");
        let sums = if passes { &mut allowed } else { &mut refused };
        sums.iter_mut().zip(&counts).for_each(|(sum, count)| *sum += count);
        reasons.extend((!passes).then(|| (reason, counts.iter().sum::<i64>())));
    }
    Ok(Output::json(json!({
        "from": window.from, "step": window.step, "allowed": allowed, "refused": refused, "reasons": reasons,
    })))
}

pub fn warrant_hits(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let window = Window::asked(call, ctx.now)?;
    let within = WarrantName { tenant: call.arguments.first().map(String::as_str), id: "" }.full();
    let hits = window.series(ctx, "warrant:", &within)?;
    Ok(Output::json(json!({"from": window.from, "step": window.step, "hits": hits})))
}

impl Window {
    fn asked(call: &Call, now: Time) -> Result<Self> {
        let span = call.input.get("window")?.map_or(60 * MINUTE, |Ttl(seconds)| seconds);
        require((MINUTE..=MAX_WINDOW).contains(&span), "`window` is from `1m` to `24h`")?;
        call.input.refuse_unread()?;
        let step = span.div_ceil(MAX_STEPS * MINUTE) * MINUTE;
        let steps = span.div_ceil(step);
        let first = now.seconds() / step as i64 + 1 - steps as i64;
        Ok(Self { from: Time::from_seconds(first * step as i64), step, steps: steps as usize })
    }

    /// The counts of one `kind` whose names start with `within`, by name.
    fn series(
        &self,
        ctx: &mut TxContext<'_, '_>,
        kind: &str,
        within: &str,
    ) -> Result<BTreeMap<String, Vec<i64>>> {
        let mut series = BTreeMap::new();
        for (at, name, count) in ctx.tx.counts(&format!("{kind}{within}"), self.from)? {
            let name = name.strip_prefix(kind).unwrap_or(&name).to_owned();
            // Another replica's clock may be ahead.
            let step = ((at.since(self.from).as_secs() / self.step) as usize).min(self.steps - 1);
            series.entry(name).or_insert_with(|| vec![0; self.steps])[step] += count;
        }
        Ok(series)
    }
}
