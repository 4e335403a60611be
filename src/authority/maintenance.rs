//! What the authority does unasked: expiring leases, cycling keys and pruning. Every replica does
//! all of it, and the store's lock sees to it that each step happens once.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::context::TxMode;
use super::crypto::signing_keys;
use super::{Authority, Result, TxContext};
use crate::api_types::feed::Change;
use crate::config::MAX_LEEWAY;
use crate::state::PruningClock;
use crate::store::Log;

const HOUR: u64 = 3600;
const TICK: Duration = Duration::from_millis(200);
const TICKS_PER_PRUNING: u64 = 50;

/// How long and how many. A gate that is further behind takes a snapshot.
const CHANGES_KEPT: (Duration, i64) = (Duration::from_secs(6 * HOUR), 200_000);
const EVENTS_KEPT: (Duration, i64) = (Duration::from_secs(30 * 24 * HOUR), 1_000_000);

pub async fn run(authority: Arc<Authority>) {
    let mut clock = PruningClock::new((authority.state.clock)());
    for tick in 1.. {
        tokio::time::sleep(TICK).await;
        let (startup, now) = (authority.clone(), clock.read((authority.state.clock)()));
        // Leases expire at the start of any operation, so most ticks need do nothing more.
        let done = authority.run(TxMode::Reading, None, move |ctx| {
            if signing_keys::are_due(ctx)? {
                signing_keys::publish(ctx, &startup.startup)?;
            }
            if tick % TICKS_PER_PRUNING == 0 { prune(ctx, now) } else { Ok(()) }
        });
        if let Err(error) = done.await
            && tick % TICKS_PER_PRUNING == 0
        {
            tracing::error!(%error, "expiry and pruning are held up");
        }
    }
}

fn prune(ctx: &mut TxContext<'_, '_>, now: crate::policy::time::Time) -> Result<()> {
    for name in ctx.tx.prune_entries(now)? {
        ctx.event("warrant_expired", json!({"warrant": name}))?;
        ctx.log_change(&Change::Lifted(name))?;
    }
    ctx.tx.prune_revocations(now.minus(MAX_LEEWAY))?;
    for (log, (age, most)) in [(Log::Changes, CHANGES_KEPT), (Log::Events, EVENTS_KEPT)] {
        ctx.tx.compact(log, now.minus(age), most)?;
    }
    Ok(ctx.tx.prune_fleet(
        now.minus(Duration::from_secs(600)),
        now.minus(Duration::from_secs(24 * HOUR)),
    )?)
}
