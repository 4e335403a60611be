//! Reports a gate's position in the feed, its interceptions and its counts to its authority.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures_util::FutureExt;

use super::pace::Pace;
use super::{AuthorityClient, FeedSaver, GateIdentity, identity};
use crate::api_types::feed::{Report, ReportReply};
use crate::config::Startup;
use crate::state::State;
use crate::store::StoreError;

/// The longest time between reports. The authority needs them to know that the gate is alive.
const INTERVAL: Duration = Duration::from_secs(4);
const RETRY: Duration = Duration::from_secs(1);
/// How long the last report may delay a shutdown.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);
/// This many interceptions fit into a request's body, whatever their tokens' claims are.
const MAX_INTERCEPTIONS: i64 = 100;
/// What is reported for `max_stale: never`.
const NEVER_STALE: Duration = Duration::from_secs(u32::MAX as u64);

pub struct Reporter {
    state: Arc<State>,
    authority: Arc<dyn AuthorityClient>,
    identity: GateIdentity,
    saver: Option<Arc<FeedSaver>>,
    name: String,
    /// Whether the authority is in another process, so that the gate may restart from a saved state.
    follows: bool,
    /// How long the gate keeps serving once it is disconnected.
    max_stale: Duration,
    /// Whether the authority has taken a report, and so knows which runs this run replaces.
    has_reported: AtomicBool,
}

/// The running total of each count, by name.
type Totals = HashMap<String, u64>;

enum Outcome {
    Failed,
    /// The report was full, so more interceptions may be waiting.
    MoreToSend,
    AllSent,
}

impl Reporter {
    /// Without a name in `follow`, the gate is listed under the name of its host.
    pub fn new(
        state: Arc<State>,
        authority: Arc<dyn AuthorityClient>,
        identity: GateIdentity,
        saver: Option<Arc<FeedSaver>>,
        startup: &Startup,
    ) -> Self {
        let follow = startup.follow.as_ref();
        let is_embedded =
            startup.authority.as_ref().is_some_and(|authority| authority.store.is_none());
        // A gate with an embedded store is silent only when its process has ended.
        let max_stale =
            if is_embedded { Duration::ZERO } else { state.feed.max_stale.unwrap_or(NEVER_STALE) };
        Self {
            state,
            authority,
            identity,
            saver,
            name: follow.and_then(|follow| follow.name.clone()).unwrap_or_else(host_name),
            follows: follow.is_some(),
            max_stale,
            has_reported: AtomicBool::new(false),
        }
    }

    /// Reports whenever there is news, and at least once in each `INTERVAL`.
    pub async fn report_forever(&self) {
        let mut interceptions_written = self.state.journal.progress();
        let mut reported = Totals::default();
        let mut pace = Pace::new(Instant::now());
        loop {
            match self.report_once(&mut reported, &mut pace).await {
                Outcome::Failed => tokio::time::sleep(RETRY.mul_f64(0.5 + fastrand::f64())).await,
                Outcome::MoreToSend => {}
                Outcome::AllSent => {
                    let pause = INTERVAL.mul_f64(1.0 - fastrand::f64() / 4.0);
                    tokio::select! {
                        _ = interceptions_written.changed() => {}
                        () = self.wait_for_news(&mut pace) => {}
                        () = tokio::time::sleep(pause) => {}
                    }
                }
            }
        }
    }

    /// Says that this gate is stopping, so that nobody waits for it to confirm a warrant.
    pub async fn leave(&self) {
        let report = Report { leaving: true, ..self.status() };
        if tokio::time::timeout(LEAVE_TIMEOUT, self.send(report)).await.is_err() {
            let cause = "the answer did not arrive in time";
            tracing::debug!(cause, leaving = true, "report to the authority failed");
        }
    }

    async fn wait_for_news(&self, pace: &mut Pace) {
        let report_due = &self.state.feed.report_due;
        report_due.notified().await;
        let delay = pace.delay(Instant::now());
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
            // The report that follows also covers the changes that have arrived meanwhile.
            report_due.notified().now_or_never();
        }
        pace.note_report(Instant::now());
    }

    /// An interception stays in the gate's store as unreported until the authority has it.
    async fn report_once(&self, reported: &mut Totals, pace: &mut Pace) -> Outcome {
        let store = self.state.journal.store();
        // This runs as a write so that a gate does not have to start the store's reader threads.
        let unreported = store.write(|tx| tx.unreported(MAX_INTERCEPTIONS)).await;
        let interceptions = unreported.unwrap_or_else(|error| {
            tracing::debug!(cause = %error, "unreported interceptions could not be read");
            Vec::new()
        });
        let is_full = interceptions.len() == MAX_INTERCEPTIONS as usize;
        let totals = self.state.telemetry.metrics.totals();
        let report = Report {
            interceptions: interceptions.clone(),
            counts: increases(reported, &totals),
            ..self.status()
        };
        let Some(reply) = self.send(report).await else { return Outcome::Failed };
        pace.set_spread(Duration::from_millis(reply.spread_ms));
        *reported = totals;
        if interceptions.is_empty() {
            return Outcome::AllSent;
        }

        let marked = store.write(move |tx| {
            for interception in &interceptions {
                tx.mark_reported(interception)?;
            }
            Ok::<(), StoreError>(())
        });
        match marked.await {
            Ok(()) if is_full => Outcome::MoreToSend,
            Ok(()) => Outcome::AllSent,
            Err(error) => {
                tracing::debug!(cause = %error, "interceptions could not be marked as reported");
                Outcome::Failed
            }
        }
    }

    /// Makes a report of the gate's position and health, without interceptions or counts.
    fn status(&self) -> Report {
        let feed = &self.state.feed;
        let cursor = feed.cursor();
        Report {
            gate: self.identity.run.clone(),
            replaces: if self.has_reported.load(Relaxed) {
                Vec::new()
            } else {
                self.identity.replaces.clone()
            },
            name: self.name.clone(),
            version: Some(env!("CARGO_PKG_VERSION").into()),
            position: cursor.map_or(0, |cursor| cursor.position),
            tag: cursor.map(|cursor| cursor.tag),
            max_stale: Some(self.max_stale.as_secs()),
            problem: feed.problem(),
            interceptions: Vec::new(),
            counts: Vec::new(),
            leaving: false,
        }
    }

    /// Returns `None` unless the authority accepted the report.
    async fn send(&self, mut report: Report) -> Option<ReportReply> {
        let Report { position, leaving, .. } = report;
        if report.tag.is_some() && self.follows && !self.rule_out_older_state(position).await {
            report.position = 0;
            report.tag = None;
        }
        match self.authority.report(report).await {
            Ok(reply) => {
                self.has_reported.store(true, Relaxed);
                Some(reply)
            }
            Err(cause) => {
                self.state.telemetry.metrics.report_failures.inc();
                tracing::debug!(cause, position, leaving, "report to the authority failed");
                None
            }
        }
    }

    /// Makes sure that the gate never restarts from a saved state before `position`, and returns
    /// whether that has worked.
    async fn rule_out_older_state(&self, position: i64) -> bool {
        let store = self.state.journal.store();
        let Err(cause) = store.write(move |tx| identity::record_confirmed(tx, position)).await
        else {
            return true;
        };
        // On a full disk, the saved file either has the position or has been removed.
        let may_lag = self.saver.as_ref().is_some_and(|saver| saver.may_lag());
        if may_lag {
            tracing::warn!(%cause, "`state_dir` cannot be changed, so this gate confirms no change");
        } else {
            tracing::debug!(%cause, position, "the confirmed position could not be recorded");
        }
        !may_lag
    }
}

/// Lists the counts that have grown, and by how much.
fn increases(before: &Totals, now: &Totals) -> Vec<(String, u64)> {
    let mut increases = Vec::new();
    for (name, total) in now {
        let increase = total.saturating_sub(before.get(name).copied().unwrap_or(0));
        if increase > 0 {
            increases.push((name.clone(), increase));
        }
    }
    increases
}

fn host_name() -> String {
    let name =
        std::fs::read_to_string("/proc/sys/kernel/hostname").or_else(|_| std::env::var("HOSTNAME"));
    name.as_deref().unwrap_or("gate").trim().into()
}
