//! What a gate tells its authority: its position, its interceptions and its counts.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::AuthorityClient;
use crate::api_types::feed::Report;
use crate::policy::revocation::Interception;
use crate::state::State;

/// A sign of life even when nothing has happened.
const EVERY: Duration = Duration::from_secs(4);
const RETRY: Duration = Duration::from_secs(1);
/// So many fit the limit on a request's body, whatever their tokens say.
const BATCH: i64 = 100;

pub struct Reporter {
    state: Arc<State>,
    authority: Arc<dyn AuthorityClient>,
    gate: String,
    name: String,
}

impl Reporter {
    pub fn new(state: Arc<State>, authority: Arc<dyn AuthorityClient>, name: Option<&str>) -> Self {
        let host = || {
            std::fs::read_to_string("/proc/sys/kernel/hostname")
                .or_else(|_| std::env::var("HOSTNAME"))
        };
        let name = name.map_or_else(|| host().unwrap_or("gate".into()).trim().into(), String::from);
        Self { state, authority, gate: format!("{:016x}", fastrand::u64(..)), name }
    }

    /// An interception stays in the gate's store as unreported until the authority has it.
    pub async fn report_forever(&self) {
        let (journal, metrics) = (&self.state.journal, &self.state.telemetry.metrics);
        let (mut written, mut reported) = (journal.progress(), HashMap::default());
        loop {
            let batch = journal.store().write(|tx| tx.unreported(BATCH)).await.unwrap_or_default();
            let totals = metrics.totals();
            let since = |(name, total): (&String, &u64)| {
                (name.clone(), total.saturating_sub(reported.get(name).copied().unwrap_or(0)))
            };
            let counts = totals.iter().map(since).filter(|(_, count)| *count > 0).collect();
            let more = batch.len() == BATCH as usize;
            let sent = self.send(batch.clone(), counts, false).await;
            if sent {
                reported = totals;
            }
            let marked = sent
                && journal
                    .store()
                    .write(move |tx| batch.iter().try_for_each(|one| tx.mark_reported(one)))
                    .await
                    .is_ok();
            if !marked {
                tokio::time::sleep(RETRY.mul_f64(0.5 + fastrand::f64())).await;
            } else if !more {
                tokio::select! {
                    _ = written.changed() => {}
                    () = self.state.feed.news.notified() => {}
                    () = tokio::time::sleep(EVERY.mul_f64(1.0 - fastrand::f64() / 4.0)) => {}
                }
            }
        }
    }

    /// So that nobody waits for this gate to confirm a warrant.
    pub async fn leave(&self) {
        let _ = tokio::time::timeout(RETRY, self.send(Vec::new(), Vec::new(), true)).await;
    }

    async fn send(
        &self,
        interceptions: Vec<Interception>,
        counts: Vec<(String, u64)>,
        leaving: bool,
    ) -> bool {
        let feed = &self.state.feed;
        let cursor = feed.cursor();
        let report = Report {
            gate: self.gate.clone(),
            name: self.name.clone(),
            position: cursor.map_or(0, |cursor| cursor.position),
            tag: cursor.map(|cursor| cursor.tag),
            problem: feed.problem(),
            interceptions,
            counts,
            leaving,
        };
        let sent = self.authority.report(report).await.is_ok();
        if !sent {
            self.state.telemetry.metrics.report_failures.inc();
        }
        sent
    }
}
