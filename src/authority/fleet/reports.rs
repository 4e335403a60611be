//! Writes the gates' reports to the store: each gate's position in the change log, and its counts.
//!
//! Reports are written in batches. One at a time, a large fleet's reports would keep the store's
//! single writer busy.
//!
//! Invariants:
//! - A report is acknowledged only once its batch is committed.
//! - Gates choose their ids and counter names, so a stolen gate token could fill the store. Each
//!   replica accepts a limited number of each in a minute, and silently drops the rest.
//! - Text from a gate is shortened and cleaned, so that one report cannot fail its whole batch.
//! - A position that the log no longer has is recorded as 0, so it confirms nothing.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::api_types::feed::{MAX_REPLACED_RUNS, Report};
use crate::authority::context::TxMode;
use crate::authority::{Authority, Result, TxContext};
use crate::policy::excerpt;
use crate::policy::time::Time;
use crate::store::{Cursor, GateRow, Log, StoreError};

const MIN_WRITE_INTERVAL: Duration = Duration::from_millis(20);
const MAX_QUEUED: usize = 4096;
/// How many different counter names and gate ids a replica accepts in one minute.
const MAX_COUNTERS: usize = 4096;
const MAX_GATES: usize = 20_000;
/// The most that one batch adds to a counter, which keeps the sums far from overflowing.
const MAX_COUNT: u64 = 1 << 40;
const MAX_COUNTER_NAME: usize = 400;
const MAX_GATE_ID: usize = 64;
const MAX_GATE_NAME: usize = 128;
const MAX_VERSION: usize = 64;
const MAX_PROBLEM: usize = 500;
/// A gate with `max_stale: never` that has died must leave the list at some time.
const MAX_LISTED: Duration = Duration::from_hours(24);

/// The reports that wait for the next write.
#[derive(Default)]
pub struct ReportBatcher {
    queue: Mutex<Vec<QueuedReport>>,
    arrived: Notify,
}

struct QueuedReport {
    report: Arc<Report>,
    /// Gets the result of the write.
    reply: oneshot::Sender<Result<()>>,
}

/// The counter names and gate ids that this replica has accepted in one minute.
#[derive(Default)]
struct NameQuota {
    /// The start of the minute, in Unix seconds.
    minute: i64,
    counters: HashSet<String>,
    gates: HashSet<String>,
}

impl ReportBatcher {
    /// Queues a report, and returns once it is in the store. The caller must deal with the report's
    /// interceptions itself.
    pub async fn submit(&self, report: Arc<Report>) -> Result<()> {
        let (reply, written) = oneshot::channel();
        {
            let mut queue = self.queue.lock();
            if queue.len() >= MAX_QUEUED {
                return Err(StoreError::Busy.into());
            }
            queue.push(QueuedReport { report, reply });
        }
        self.arrived.notify_one();
        written.await.unwrap_or_else(|_| Err(StoreError::Busy.into()))
    }
}

/// Writes the queued reports, for the life of the process.
pub async fn run(authority: Arc<Authority>) {
    let quota = Arc::<Mutex<NameQuota>>::default();
    loop {
        authority.reports.arrived.notified().await;
        let queue = std::mem::take(&mut *authority.reports.queue.lock());
        let (reports, replies): (Vec<_>, Vec<_>) =
            queue.into_iter().map(|queued| (queued.report, queued.reply)).unzip();
        let quota = quota.clone();
        let written = authority
            .run(TxMode::Writing, None, move |ctx| write(ctx, &reports, &mut quota.lock()))
            .await;
        for reply in replies {
            // The gate may have disconnected.
            let _ = reply.send(written.clone());
        }
        tokio::time::sleep(MIN_WRITE_INTERVAL).await;
    }
}

fn write(
    ctx: &mut TxContext<'_, '_>,
    reports: &[Arc<Report>],
    quota: &mut NameQuota,
) -> Result<()> {
    let minute = ctx.now.seconds() / 60 * 60;
    if quota.minute != minute {
        *quota = NameQuota { minute, ..NameQuota::default() };
    }
    let mut counts = HashMap::<String, u64>::default();
    let mut last_valid = None;
    for report in reports {
        for (name, count) in report.counts.iter().take(MAX_COUNTERS) {
            let name = sanitize(name, MAX_COUNTER_NAME);
            if admit(&mut quota.counters, MAX_COUNTERS, &name) {
                let sum = counts.entry(name).or_default();
                *sum = sum.saturating_add(*count).min(MAX_COUNT);
            }
        }
        let id = sanitize(&report.gate, MAX_GATE_ID);
        if !report.leaving && !admit(&mut quota.gates, MAX_GATES, &id) {
            continue;
        }
        for earlier in report.replaces.iter().take(MAX_REPLACED_RUNS) {
            ctx.tx.delete_gate(&sanitize(earlier, MAX_GATE_ID))?;
        }
        if report.leaving {
            ctx.tx.delete_gate(&id)?;
        } else {
            let position = confirmed_position(ctx, report, &mut last_valid)?;
            ctx.tx.put_gate(&GateRow {
                id,
                name: sanitize(&report.name, MAX_GATE_NAME),
                position,
                seen_at: ctx.now,
                problem: report.problem.as_deref().map(|problem| sanitize(problem, MAX_PROBLEM)),
                version: report.version.as_deref().map(|version| sanitize(version, MAX_VERSION)),
                serves_until: report
                    .max_stale
                    .map(|seconds| ctx.now.plus(Duration::from_secs(seconds).min(MAX_LISTED))),
            })?;
        }
    }
    for (name, sum) in counts {
        ctx.tx.add_count(&name, Time::from_seconds(minute), sum as i64)?;
    }
    Ok(())
}

/// Returns the position to record for a gate. After a restore from backup, a gate may report a
/// position that no longer exists. That is recorded as 0, so that `--wait` does not count it as
/// confirmed.
///
/// Most gates report the same cursor, so `last_valid` saves looking it up again.
fn confirmed_position(
    ctx: &mut TxContext<'_, '_>,
    report: &Report,
    last_valid: &mut Option<Cursor>,
) -> Result<i64> {
    let cursor = report.tag.map(|tag| Cursor { position: report.position, tag });
    if let Some(cursor) = cursor
        && Some(cursor) != *last_valid
    {
        if ctx.tx.has_lost(Log::Changes, cursor)? {
            return Ok(0);
        }
        *last_valid = Some(cursor);
    }
    Ok(report.position.max(0))
}

/// Whether `name` is among the `accepted` names, or could be added to them within `limit`.
fn admit(accepted: &mut HashSet<String>, limit: usize, name: &str) -> bool {
    if accepted.contains(name) {
        return true;
    }
    if accepted.len() >= limit {
        return false;
    }
    accepted.insert(name.into());
    true
}

/// Shortens a gate's text, and removes NUL characters, which the store refuses.
fn sanitize(text: &str, length: usize) -> String {
    excerpt(text, length).replace('\0', "")
}
