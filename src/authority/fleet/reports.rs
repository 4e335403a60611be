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
const PAUSE: Duration = Duration::from_millis(20);
const WAITING: usize = 4096;
/// What a replica takes in a minute. Gates choose both, so a stolen gate token could fill the store.
const COUNTERS: usize = 4096;
const GATES: usize = 20_000;

#[derive(Default)]
pub struct ReportBatcher {
    waiting: Mutex<Vec<Waiting>>,
    arrived: Notify,
}

/// The names that have been taken in one minute.
#[derive(Default)]
struct Taken {
    minute: i64,
    counters: HashSet<String>,
    gates: HashSet<String>,
}

/// A report, and who waits to hear that it is written.
type Waiting = (Arc<Report>, oneshot::Sender<Result<()>>);

impl ReportBatcher {
    /// Returns once it is in the store. Its interceptions are the caller's to deal with.
    pub async fn enter(&self, report: Arc<Report>) -> Result<()> {
        let (reply, written) = oneshot::channel();
        match &mut *self.waiting.lock() {
            full if full.len() >= WAITING => return Err(StoreError::Busy.into()),
            waiting => waiting.push((report, reply)),
        }
        self.arrived.notify_one();
        written.await.unwrap_or_else(|_| Err(StoreError::Busy.into()))
    }
}

pub async fn run(authority: Arc<Authority>) {
    let taken = Arc::<Mutex<Taken>>::default();
    loop {
        authority.reports.arrived.notified().await;
        let waiting = std::mem::take(&mut *authority.reports.waiting.lock());
        let (reports, replies): (Vec<_>, Vec<_>) = waiting.into_iter().unzip();
        let taken = taken.clone();
        let written = authority
            .run(TxMode::Writing, None, move |ctx| write(ctx, &reports, &mut taken.lock()))
            .await;
        replies.into_iter().for_each(|reply| drop(reply.send(written.clone())));
        tokio::time::sleep(PAUSE).await;
    }
}

fn write(ctx: &mut TxContext<'_, '_>, reports: &[Arc<Report>], taken: &mut Taken) -> Result<()> {
    let minute = ctx.now.seconds() / 60 * 60;
    if taken.minute != minute {
        *taken = Taken { minute, ..Taken::default() };
    }
    let (mut counts, mut sound) = (HashMap::<_, i64>::default(), None);
    for report in reports {
        for (counted, count) in report.counts.iter().take(COUNTERS) {
            let name = storable(counted, 400);
            if has_room(&mut taken.counters, COUNTERS, &name) {
                let sum = counts.entry(name).or_default();
                *sum = (*sum + (*count).min(1 << 40) as i64).min(1 << 40);
            }
        }
        let id = storable(&report.gate, 64);
        if report.leaving {
            ctx.tx.delete_gate(&id)?;
        } else if has_room(&mut taken.gates, GATES, &id) {
            let position = position_of(ctx, report, &mut sound)?;
            ctx.tx.put_gate(&GateRow {
                id,
                name: storable(&report.name, 128),
                position,
                seen_at: ctx.now,
                problem: report.problem.as_deref().map(|problem| storable(problem, 500)),
            })?;
        }
    }
    let minute = Time::from_seconds(minute);
    Ok(counts.iter().try_for_each(|(name, &sum)| ctx.tx.add_count(name, minute, sum))?)
}

/// A gate that is still in a history which the store has lost has confirmed nothing. Most gates are
/// at one place, so the last that was found `sound` is not looked up again.
fn position_of(
    ctx: &mut TxContext<'_, '_>,
    report: &Report,
    sound: &mut Option<Cursor>,
) -> Result<i64> {
    let cursor = report.tag.map(|tag| Cursor { position: report.position, tag });
    if let Some(cursor) = cursor.filter(|_| cursor != *sound) {
        if ctx.tx.has_lost(Log::Changes, cursor)? {
            return Ok(0);
        }
        *sound = Some(cursor);
    }
    Ok(report.position.max(0))
}

fn has_room(taken: &mut HashSet<String>, most: usize, name: &str) -> bool {
    taken.contains(name) || (taken.len() < most && taken.insert(name.into()))
}

/// So that one gate's report can't fail those that are written with it.
fn storable(text: &str, length: usize) -> String {
    excerpt(text, length).replace('\0', "")
}
