//! The authority's background work: it expires leases, rotates signing keys and prunes the store.
//!
//! Every replica does all of this work. The store has a single writer, so each step happens only
//! once.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::context::TxMode;
use super::crypto::{key_settings, signing_keys};
use super::{Authority, Result, TxContext};
use crate::api_types::feed::Change;
use crate::config::MAX_LEEWAY;
use crate::policy::time::Time;
use crate::state::PruningClock;
use crate::store::Log;

const HOUR: u64 = 3600;
const TICK: Duration = Duration::from_millis(200);
const TICKS_PER_PRUNING: u64 = 50;

/// A gate that is further behind than this gets a snapshot in place of the changes.
const CHANGES_KEPT: LogRetention =
    LogRetention { max_age: Duration::from_secs(6 * HOUR), max_entries: 200_000 };
const EVENTS_KEPT: LogRetention =
    LogRetention { max_age: Duration::from_secs(30 * 24 * HOUR), max_entries: 1_000_000 };
/// How long a gate stays listed after its last report, unless it may still be serving.
const GATES_KEPT: Duration = Duration::from_secs(600);
const COUNTS_KEPT: Duration = Duration::from_secs(24 * HOUR);

struct LogRetention {
    max_age: Duration,
    max_entries: i64,
}

pub async fn run(authority: Arc<Authority>) {
    let mut clock = PruningClock::new((authority.state.clock)());
    let mut algorithm = authority.startup_rules.keys.algorithm;
    for tick in 1.. {
        tokio::time::sleep(TICK).await;
        let pruning_time = clock.read((authority.state.clock)());
        let should_prune = tick % TICKS_PER_PRUNING == 0;
        let this = authority.clone();
        // Leases expire at the start of every operation, so most ticks have nothing more to do.
        let result = authority
            .run(TxMode::Reading, None, move |ctx| {
                signing_keys::rotate_if_due(ctx, &this.startup)?;
                key_settings::reconcile(ctx, &this.startup, algorithm)?;
                if should_prune {
                    prune(ctx, pruning_time)?;
                }
                Ok(ctx.rules.keys.algorithm)
            })
            .await;
        match result {
            Ok(configured) => algorithm = configured,
            Err(error) if should_prune => tracing::error!(%error, "expiry and pruning are held up"),
            // A failure is not logged at every tick, or an outage would flood the log.
            Err(_) => {}
        }
    }
}

/// `now` comes from a [`PruningClock`], which does not follow a wall clock that jumps ahead.
fn prune(ctx: &mut TxContext<'_, '_>, now: Time) -> Result<()> {
    for name in ctx.tx.prune_entries(now)? {
        ctx.event("warrant_expired", json!({"warrant": name}))?;
        ctx.log_change(&Change::Lifted(name))?;
    }
    ctx.tx.prune_revocations(now.minus(MAX_LEEWAY))?;
    ctx.tx.prune_lineage(now)?;
    for (log, kept) in [(Log::Changes, CHANGES_KEPT), (Log::Events, EVENTS_KEPT)] {
        ctx.tx.compact(log, now.minus(kept.max_age), kept.max_entries)?;
    }
    Ok(ctx.tx.prune_fleet(now, now.minus(GATES_KEPT), now.minus(COUNTS_KEPT))?)
}
