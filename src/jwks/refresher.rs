//! Keeps an issuer's remote keys current, and keeps the last good keys through an outage.
//! A well-formed set is no outage: it replaces the keys even if it has none that can be used.
//!
//! One task for each issuer fetches the keys when they are due. It fetches earlier when a request
//! has a token with an unknown key, but requests can cause only one fetch in each `min_refresh`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until};
use url::Url;

use super::fetch::{Fetched, fetch, shown};
use super::resolver::Resolver;
use crate::config::{FileProblem, RemoteKeys};
use crate::jwt::{KeyCell, KeyRing};
use crate::telemetry::audit::loggable;

/// Each failure in a row doubles the pause before the next attempt, starting from this value.
const BASE_BACKOFF: Duration = Duration::from_millis(100);
/// Without keys, every token of the issuer is refused, so the attempts stay frequent.
const MAX_BACKOFF_WITHOUT_KEYS: Duration = Duration::from_secs(1);
const MAX_BACKOFF_WITH_KEYS: Duration = Duration::from_secs(15);
/// The most warnings about skipped keys that one fetch logs.
const MAX_SKIPPED_WARNINGS: usize = 20;

/// Fills one issuer's [`KeyCell`] from its URL. Fetching stops when the `Fetcher` is dropped.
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

/// What the task remembers from one fetch to the next.
struct RefreshTask {
    shared: Arc<Shared>,
    resolver: Resolver,
    /// Where the keys were last found.
    last_found: Option<Url>,
    /// Why keys of the last set were skipped. These reasons are not logged again.
    skipped: Vec<String>,
    backoff: Duration,
    /// From when a request may cause a fetch.
    on_request_from: Instant,
}

impl Fetcher {
    pub fn new(remote: RemoteKeys, cell: Arc<KeyCell>) -> Self {
        let shared =
            Shared { remote, cell, problem: ArcSwapOption::empty(), changed: false.into() };
        Self { shared: Arc::new(shared), task: OnceLock::new() }
    }

    /// Starts the task, unless it is running already.
    pub fn start(&self, runtime: &Handle) {
        self.task.get_or_init(|| {
            self.shared.cell.refetch.fetch_started();
            runtime.spawn(RefreshTask::new(self.shared.clone()).run()).abort_handle()
        });
    }

    /// Fetches once, for commands that don't stay running. Returns why any keys were skipped.
    pub async fn fetch_once(&self) -> Result<Vec<String>, FileProblem> {
        let result = fetch(&self.shared.remote, &Resolver::default(), None).await;
        log_outcome(&self.shared.remote, &result, None);
        let set = result?.set;
        self.shared.cell.replace(KeyRing(set.keys));
        Ok(set.skipped)
    }

    /// Why the last fetch failed, if it did.
    pub fn problem(&self) -> Option<Arc<FileProblem>> {
        self.shared.problem.load_full()
    }

    /// Whether the keys have changed since the last call.
    pub fn take_change(&self) -> bool {
        self.shared.changed.swap(false, Relaxed)
    }
}

impl Drop for Fetcher {
    fn drop(&mut self) {
        if let Some(task) = self.task.get() {
            task.abort();
        }
    }
}

impl RefreshTask {
    fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            resolver: Resolver::default(),
            last_found: None,
            skipped: Vec::new(),
            backoff: BASE_BACKOFF,
            on_request_from: Instant::now(),
        }
    }

    async fn run(mut self) {
        loop {
            let result = fetch(&self.shared.remote, &self.resolver, self.last_found.clone()).await;
            let pause = match &result {
                // Every token of the issuer is refused, so new keys must be noticed soon.
                Ok(fetched) if fetched.set.keys.is_empty() => self.shared.remote.min_refresh,
                Ok(fetched) => fetched.fresh_for,
                Err(_) => self.back_off(),
            };
            // Gates that started together should not keep asking together.
            let pause = pause.mul_f64(1.0 - fastrand::f64() / 10.0);
            log_outcome(&self.shared.remote, &result, Some(pause));
            match result {
                Ok(fetched) => self.accept(fetched),
                Err(problem) => self.record_problem(problem),
            }
            self.wait_for_next_fetch(pause).await;
        }
    }

    fn accept(&mut self, Fetched { set, url, .. }: Fetched) {
        let Shared { remote, cell, problem, changed } = &*self.shared;
        let newly_skipped = set.skipped.iter().filter(|cause| !self.skipped.contains(cause));
        for cause in newly_skipped.take(MAX_SKIPPED_WARNINGS) {
            tracing::warn!(provider = remote.url.host_str(), "skipped {cause}");
        }
        if set.keys.is_empty() && cell.count() > 0 {
            tracing::error!(
                url = shown(&url),
                "the provider's set has no usable key, so all of its tokens are refused"
            );
        }
        if cell.replace(KeyRing(set.keys)) {
            changed.store(true, Relaxed);
        }
        problem.store(None);
        self.last_found = Some(url);
        self.skipped = set.skipped;
        self.backoff = BASE_BACKOFF;
    }

    /// The reloader reports each new `Arc` once. Keeping the old `Arc` for an equal problem makes
    /// one outage one report, however many attempts fail.
    fn record_problem(&self, problem: FileProblem) {
        if self.shared.problem.load().as_deref() != Some(&problem) {
            self.shared.problem.store(Some(Arc::new(problem)));
        }
    }

    /// Lengthens the pause after a failure, and returns it.
    fn back_off(&mut self) -> Duration {
        let has_keys = self.shared.cell.count() > 0;
        let limit = if has_keys { MAX_BACKOFF_WITH_KEYS } else { MAX_BACKOFF_WITHOUT_KEYS };
        self.backoff = (2 * self.backoff).min(limit).min(self.shared.remote.max_refresh);
        self.backoff
    }

    /// Releases the requests that waited for the last fetch. Then waits until `pause` has passed,
    /// or until a request asks for a fetch.
    async fn wait_for_next_fetch(&mut self, pause: Duration) {
        let requests = &self.shared.cell.refetch;
        let on_request_from = self.on_request_from;
        requests.fetch_finished(Instant::now() >= on_request_from);
        let requested = async {
            sleep_until(on_request_from).await;
            requests.wait_for_request().await;
        };
        let due = Instant::now() + pause;
        tokio::select! {
            () = requested => {
                let remote = &self.shared.remote;
                tracing::debug!(url = shown(&remote.url), "a request asked for a key fetch");
                self.on_request_from = Instant::now() + remote.min_refresh;
            }
            () = sleep_until(due) => requests.fetch_started(),
        }
    }
}

/// `next_in` is the time until the next scheduled fetch, if there is one.
fn log_outcome(
    remote: &RemoteKeys,
    result: &Result<Fetched, FileProblem>,
    next_in: Option<Duration>,
) {
    let next_in_ms = next_in.map(|pause| pause.as_millis() as u64);
    match result {
        Ok(Fetched { set, url, .. }) => tracing::debug!(
            url = shown(url),
            keys = set.keys.len(),
            skipped = set.skipped.len(),
            next_in_ms,
            "key fetch ended"
        ),
        Err(problem) => tracing::debug!(
            url = shown(&remote.url),
            cause = %loggable(&problem.to_string()),
            next_in_ms,
            "key fetch ended"
        ),
    }
}
