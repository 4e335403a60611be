//! Writes down where gates are and what they have counted, many reports at a time: one by one, a
//! large fleet's would keep the store's one writer busy.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::api_types::feed::Report;
use crate::authority::context::TxMode;
use crate::authority::{Authority, Result, TxContext};
use crate::policy::excerpt;
use crate::policy::time::Time;
use crate::store::{Cursor, GateRow, Log, StoreError};

/// The least time between two writes.
const MIN_WRITE_INTERVAL: Duration = Duration::from_millis(20);
const MAX_QUEUED: usize = 4096;
/// What a replica takes in a minute. Gates choose both, so a stolen gate token could fill the store.
const MAX_COUNTERS: usize = 4096;
const MAX_GATES: usize = 20_000;

#[derive(Default)]
pub struct ReportBatcher {
    queue: Mutex<Vec<QueuedReport>>,
    arrived: Notify,
}

/// The names that have been taken in one minute.
#[derive(Default)]
struct NameQuota {
    minute: i64,
    counters: HashSet<String>,
    gates: HashSet<String>,
}

/// A report, and who waits to hear that it is written.
type QueuedReport = (Arc<Report>, oneshot::Sender<Result<()>>);

impl ReportBatcher {
    /// Returns once it is in the store. Its interceptions are the caller's to deal with.
    pub async fn enter(&self, report: Arc<Report>) -> Result<()> {
        let (reply, written) = oneshot::channel();
        match &mut *self.queue.lock() {
            full if full.len() >= MAX_QUEUED => return Err(StoreError::Busy.into()),
            queue => queue.push((report, reply)),
        }
        self.arrived.notify_one();
        written.await.unwrap_or_else(|_| Err(StoreError::Busy.into()))
    }
}

pub async fn run(authority: Arc<Authority>) {
    let quota = Arc::<Mutex<NameQuota>>::default();
    loop {
        authority.reports.arrived.notified().await;
        let queue = std::mem::take(&mut *authority.reports.queue.lock());
        let (reports, replies): (Vec<_>, Vec<_>) = queue.into_iter().unzip();
        let quota = quota.clone();
        let written = authority
            .run(TxMode::Writing, None, move |ctx| write(ctx, &reports, &mut quota.lock()))
            .await;
        replies.into_iter().for_each(|reply| drop(reply.send(written.clone())));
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
    let (mut counts, mut last_valid) = (HashMap::<_, i64>::default(), None);
    for report in reports {
        for (counted, count) in report.counts.iter().take(MAX_COUNTERS) {
            let name = sanitize(counted, 400);
            if admit(&mut quota.counters, MAX_COUNTERS, &name) {
                let sum = counts.entry(name).or_default();
                *sum = (*sum + (*count).min(1 << 40) as i64).min(1 << 40);
            }
        }
        let id = sanitize(&report.gate, 64);
        if report.leaving {
            ctx.tx.delete_gate(&id)?;
        } else if admit(&mut quota.gates, MAX_GATES, &id) {
            let position = confirmed_position(ctx, report, &mut last_valid)?;
            ctx.tx.put_gate(&GateRow {
                id,
                name: sanitize(&report.name, 128),
                position,
                seen_at: ctx.now,
                problem: report.problem.as_deref().map(|problem| sanitize(problem, 500)),
            })?;
        }
    }
    let minute = Time::from_seconds(minute);
    Ok(counts.iter().try_for_each(|(name, &sum)| ctx.tx.add_count(name, minute, sum))?)
}

/// A gate that is still in a history which the store has lost has confirmed nothing. Most gates are
/// at one place, so the last that was found `sound` is not looked up again.
fn confirmed_position(
    ctx: &mut TxContext<'_, '_>,
    report: &Report,
    last_valid: &mut Option<Cursor>,
) -> Result<i64> {
    let cursor = report.tag.map(|tag| Cursor { position: report.position, tag });
    if let Some(cursor) = cursor.filter(|_| cursor != *last_valid) {
        if ctx.tx.has_lost(Log::Changes, cursor)? {
            return Ok(0);
        }
        *last_valid = Some(cursor);
    }
    Ok(report.position.max(0))
}

fn admit(quota: &mut HashSet<String>, limit: usize, name: &str) -> bool {
    quota.contains(name) || (quota.len() < limit && quota.insert(name.into()))
}

/// So that one gate's report can't fail those that are written with it.
fn sanitize(text: &str, length: usize) -> String {
    excerpt(text, length).replace('\0', "")
}
