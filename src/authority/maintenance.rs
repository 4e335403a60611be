//! The authority's background work: it expires leases, finishes large endings, rotates signing keys
//! and prunes the store.
//!
//! Every replica does all of this work. The store has a single writer, so each step happens only
//! once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jsonwebtoken::Algorithm;
use serde_json::json;

use super::context::TxMode;
use super::crypto::{key_settings, signing_keys};
use super::{Authority, Result, TxContext, lease};
use crate::api_types::feed::Change;
use crate::config::MAX_LEEWAY;
use crate::policy::time::Time;
use crate::state::PruningClock;
use crate::store::Log;

const HOUR: u64 = 3600;
const TICK: Duration = Duration::from_millis(200);
const PRUNE_EVERY: Duration = Duration::from_secs(10);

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

/// The work that a tick has left for the next one, which then starts at once.
struct Remaining {
    endings: bool,
    pruning: bool,
}

pub async fn run(authority: Arc<Authority>) {
    let mut clock = PruningClock::new((authority.state.clock)());
    let mut algorithm = authority.startup_rules.keys.algorithm;
    let mut next_pruning = Instant::now() + PRUNE_EVERY;
    let mut has_more_work = false;
    loop {
        if !has_more_work {
            tokio::time::sleep(TICK).await;
        }
        let pruning_time = clock.read((authority.state.clock)());
        let should_prune = Instant::now() >= next_pruning;
        let result = tick(&authority, &mut algorithm, should_prune.then_some(pruning_time)).await;
        let Remaining { endings, pruning } = match result {
            Ok(remaining) => remaining,
            Err(error) => {
                // A failure is not logged at every tick, or an outage would flood the log.
                if should_prune {
                    tracing::error!(%error, "expiry and pruning are held up");
                }
                Remaining { endings: false, pruning: false }
            }
        };
        if should_prune && !pruning {
            next_pruning = Instant::now() + PRUNE_EVERY;
        }
        has_more_work = endings || pruning;
    }
}

/// `algorithm` is the signing algorithm that the config named at the tick before.
async fn tick(
    authority: &Arc<Authority>,
    algorithm: &mut Algorithm,
    pruning_time: Option<Time>,
) -> Result<Remaining> {
    let this = authority.clone();
    let previous = *algorithm;
    // Leases expire at the start of every operation, so most ticks have nothing more to do.
    let done = authority.run(TxMode::Reading, None, move |ctx| {
        signing_keys::rotate_if_due(ctx, &this.startup)?;
        key_settings::reconcile(ctx, &this.startup, previous)?;
        // While an ending is unfinished, operations leave this to maintenance.
        if ctx.tx.backlog()?.has_due_leases(ctx.now) {
            lease::expire(ctx)?;
        }
        let pruning = match pruning_time {
            Some(now) => prune(ctx, now)?,
            None => false,
        };
        let endings = ctx.tx.backlog()?.has_endings;
        Ok((ctx.rules.keys.algorithm, Remaining { endings, pruning }))
    });
    let (configured, remaining) = done.await?;
    *algorithm = configured;
    if remaining.endings {
        authority.step_endings().await?;
    }
    Ok(remaining)
}

/// `now` comes from a [`PruningClock`], which does not follow a wall clock that jumps ahead.
/// Returns whether there may be more to prune.
fn prune(ctx: &mut TxContext<'_, '_>, now: Time) -> Result<bool> {
    let mut warrants = Vec::new();
    let mut has_more = ctx.tx.prune_entries(now, &mut warrants)?;
    for name in warrants {
        ctx.event("warrant_expired", json!({"warrant": name}))?;
        ctx.log_change(&Change::Lifted(name))?;
    }
    has_more |= ctx.tx.prune_revocations(now.minus(MAX_LEEWAY))?;
    // Pruning a large ending's rows can wait, and would slow that ending down.
    has_more |= ctx.tx.prune_lineage(now)? && !ctx.has_backlog;
    for (log, kept) in [(Log::Changes, CHANGES_KEPT), (Log::Events, EVENTS_KEPT)] {
        has_more |= ctx.tx.compact(log, now.minus(kept.max_age), kept.max_entries)?;
    }
    if !has_more {
        ctx.tx.prune_fleet(now, now.minus(GATES_KEPT), now.minus(COUNTS_KEPT))?;
    }
    Ok(has_more)
}
