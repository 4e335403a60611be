//! Stores an ending that is too large for one transaction, and carries it on in steps. `end.rs` has
//! the invariants.
//!
//! An unfinished ending is an entry under its id, and one entry for each task on its stack. When it
//! is done, its result is kept for a while, because another replica may be waiting for it.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::end::{Ended, Report};
use super::walk::{State, Walk};
use crate::authority::crypto::keyring::random_text;
use crate::authority::entries::{self, Retention};
use crate::authority::{Authority, Error, Result, TxContext};
use crate::store::{Log, Namespace};

const ID_LENGTH: usize = 16;
/// How long a step takes on more work. Its commit comes on top.
const STEP_TIME: Duration = Duration::from_millis(200);
/// Making a token records an event. However slow the machine is, a step handles this many rows for
/// each event since the step before, so that no thief can make tokens faster than they end.
const ROWS_PER_EVENT: usize = 4;
/// This many operations fit into the writer's queue.
const MAX_EVENTS: usize = 4096;
const RESULT_KEPT: Duration = Duration::from_hours(24);

#[derive(Serialize, Deserialize)]
struct Unfinished {
    state: State,
    report: Report,
    /// How many tasks are stored.
    tasks: usize,
    /// The position of the security log after the last step.
    last_event: i64,
}

/// Stores the rest of a new ending, and returns the ending's id.
pub(super) fn start(
    ctx: &mut TxContext<'_, '_>,
    walk: Walk<'_>,
    mut report: Report,
) -> Result<String> {
    // The events are recorded by the last step, which belongs to no request.
    for (_, details) in report.follow_up.iter_mut().chain([&mut report.event]) {
        *details = ctx.with_request(details.take());
    }
    let id = random_text(ID_LENGTH)?;
    save(ctx, &id, walk, report, 0)?;
    Ok(id)
}

/// Does one step of an unfinished ending. Returns whether there was one.
pub fn step(ctx: &mut TxContext<'_, '_>, authority: &Authority) -> Result<bool> {
    if !ctx.tx.backlog()?.has_endings {
        return Ok(false);
    }
    ctx.tx.writing()?;
    let deadline = Instant::now() + STEP_TIME;
    // The endings take turns, so a small one need not wait for the whole of a huge one.
    let endings = entries::names(ctx, Namespace::Endings, "")?;
    let id = fastrand::choice(endings).unwrap_or_default();
    let Unfinished { state, report, mut tasks, last_event } = load(ctx, Namespace::Endings, &id)?;
    let events = usize::try_from(ctx.tx.last_position(Log::Events)? - last_event).unwrap_or(0);
    let least_cost = events.min(MAX_EVENTS) * ROWS_PER_EVENT;
    let may_go_on = |cost| cost <= least_cost || Instant::now() < deadline;

    let mut walk = Walk::resume(state);
    walk.authority = Some(authority);
    walk.id = Some(&id);
    while tasks > 0 && may_go_on(walk.cost) {
        tasks -= 1;
        let name = task_name(&id, tasks);
        walk.tasks.push(load(ctx, Namespace::EndingTasks, &name)?);
        ctx.tx.delete_entry(Namespace::EndingTasks, &name)?;
        walk.run(ctx, may_go_on)?;
    }
    if tasks > 0 || !walk.tasks.is_empty() {
        save(ctx, &id, walk, report, tasks)?;
        return Ok(true);
    }
    ctx.tx.delete_entry(Namespace::Endings, &id)?;
    let retention = Retention::Until(ctx.now.plus(RESULT_KEPT));
    entries::put_until(ctx, Namespace::EndingResults, &id, &walk.state.ended, retention)?;
    report.record(ctx, &walk.state.ended)?;
    Ok(true)
}

/// Returns the result of an ending that is not among the unfinished ones.
pub fn result_of(ctx: &mut TxContext<'_, '_>, id: &str) -> Result<Ended> {
    entries::get(ctx, Namespace::EndingResults, id)?.ok_or(Error::Unavailable(
        "the store has lost this revocation in a failover or a restore; make it again",
    ))
}

/// Puts the walk's tasks on top of the `stored` ones.
fn save(
    ctx: &mut TxContext<'_, '_>,
    id: &str,
    walk: Walk<'_>,
    report: Report,
    stored: usize,
) -> Result<()> {
    for (position, task) in (stored..).zip(&walk.tasks) {
        entries::put(ctx, Namespace::EndingTasks, &task_name(id, position), task)?;
    }
    let tasks = stored + walk.tasks.len();
    let last_event = ctx.tx.last_position(Log::Events)?;
    ctx.has_backlog = true;
    let unfinished = Unfinished { state: walk.state, report, tasks, last_event };
    entries::put(ctx, Namespace::Endings, id, &unfinished)
}

fn load<T: serde::de::DeserializeOwned>(
    ctx: &mut TxContext<'_, '_>,
    namespace: Namespace,
    name: &str,
) -> Result<T> {
    entries::get(ctx, namespace, name)?.ok_or_else(|| Error::broken("a stored ending is damaged"))
}

fn task_name(id: &str, position: usize) -> String {
    format!("{id}/{position}")
}
