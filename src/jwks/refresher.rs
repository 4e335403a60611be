//! Keeps an issuer's remote keys current, and keeps the last good ones through an outage.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until};

use super::fetch::fetch;
use crate::config::{FileProblem, RemoteKeys};
use crate::jwt::{KeyCell, KeyRing};

const FIRST_RETRY: Duration = Duration::from_millis(100);
/// The longest pause between tries while there are no keys at all, and while there are old ones.
const RETRY_CAPS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(15));

/// Fetching stops when this is dropped.
pub struct Fetcher {
    shared: Arc<Shared>,
    task: OnceLock<AbortHandle>,
}

struct Shared {
    remote: RemoteKeys,
    cell: Arc<KeyCell>,
    problem: ArcSwapOption<FileProblem>,
    changed: AtomicBool,
}

impl Fetcher {
    pub fn new(remote: RemoteKeys, cell: Arc<KeyCell>) -> Self {
        let shared =
            Shared { remote, cell, problem: ArcSwapOption::empty(), changed: false.into() };
        Self { shared: Arc::new(shared), task: OnceLock::new() }
    }

    /// Does nothing if it runs already.
    pub fn start(&self, runtime: &Handle) {
        self.task.get_or_init(|| {
            self.shared.cell.demand.fetching();
            runtime.spawn(self.shared.clone().run()).abort_handle()
        });
    }

    /// For commands that don't stay running. Returns the keys that were skipped.
    pub async fn fetch_once(&self) -> Result<Vec<String>, FileProblem> {
        let set = fetch(&self.shared.remote, None).await?.set;
        self.shared.cell.replace(KeyRing(set.keys));
        Ok(set.skipped)
    }

    /// Why the last fetch failed, if it did.
    pub fn problem(&self) -> Option<Arc<FileProblem>> {
        self.shared.problem.load_full()
    }

    /// Whether the keys changed since this was last asked.
    pub fn take_change(&self) -> bool {
        self.shared.changed.swap(false, Relaxed)
    }
}

impl Drop for Fetcher {
    fn drop(&mut self) {
        self.task.get().into_iter().for_each(AbortHandle::abort);
    }
}

impl Shared {
    async fn run(self: Arc<Self>) {
        let (mut discovered, mut skipped) = (None, Vec::new());
        let (mut retry, mut next_demand) = (FIRST_RETRY, Instant::now());
        loop {
            let pause = match fetch(&self.remote, discovered.clone()).await {
                Ok(fetched) => {
                    for cause in fetched
                        .set
                        .skipped
                        .iter()
                        .filter(|cause| !skipped.contains(*cause))
                        .take(20)
                    {
                        tracing::warn!(provider = self.remote.url.host_str(), "skipped {cause}");
                    }
                    self.changed.fetch_or(self.cell.replace(KeyRing(fetched.set.keys)), Relaxed);
                    self.problem.store(None);
                    (discovered, skipped, retry) =
                        (Some(fetched.url), fetched.set.skipped, FIRST_RETRY);
                    fetched.fresh_for
                }
                Err(problem) => {
                    // One outage is one report, however many tries it takes.
                    if self.problem.load().as_deref() != Some(&problem) {
                        self.problem.store(Some(Arc::new(problem)));
                    }
                    let cap = if self.cell.count() == 0 { RETRY_CAPS.0 } else { RETRY_CAPS.1 };
                    retry = (2 * retry).min(cap).min(self.remote.max_refresh);
                    retry
                }
            };
            self.cell.demand.fetched(Instant::now() >= next_demand);
            let demanded = async {
                sleep_until(next_demand).await;
                self.cell.demand.requested().await;
            };
            // A fleet that started together should not keep asking together.
            let due = Instant::now() + pause.mul_f64(1.0 - fastrand::f64() / 10.0);
            tokio::select! {
                () = demanded => next_demand = Instant::now() + self.remote.min_refresh,
                () = sleep_until(due) => self.cell.demand.fetching(),
            }
        }
    }
}
