//! Lets requests whose token names an unknown key share one refetch of the issuer's keys.
//!
//! Requests call [`RefetchRequests::request`]. The issuer's fetcher in `jwks/` calls the other
//! methods.
//!
//! Invariants:
//!
//! - Any number of requests wait for the same fetch. A request never fetches anything itself.
//! - Only the fetcher lets requests ask, so a flood of made-up key ids can't make the gate fetch
//!   more often than the fetcher allows. Keys from files have no fetcher, so no request waits.
//! - A request waits for at most [`TIMEOUT`], and a fetch that fails releases it too.

use std::time::Duration;

use tokio::sync::watch;

/// The longest time that a request waits for a provider.
const TIMEOUT: Duration = Duration::from_secs(3);

pub struct RefetchRequests(watch::Sender<Status>);

#[derive(Clone, Copy)]
struct Status {
    phase: Phase,
    finished_fetches: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// Requests can't ask. The keys come from files, or a request has asked too recently.
    Closed,
    /// The next request that asks starts a fetch.
    Open,
    /// A fetch has been asked for, or is running.
    Fetching,
}

impl RefetchRequests {
    /// Returns a future that ends when the keys have been fetched again, or `None` if no fetch is
    /// allowed at this moment.
    pub fn request(&self) -> Option<impl Future<Output = ()> + Send + use<>> {
        let mut awaited_fetch = None;
        // The closure returns whether to wake the fetcher. Only the first request has to.
        self.0.send_if_modified(|status| match status.phase {
            Phase::Closed => false,
            Phase::Open => {
                awaited_fetch = Some(status.finished_fetches + 1);
                status.phase = Phase::Fetching;
                true
            }
            Phase::Fetching => {
                awaited_fetch = Some(status.finished_fetches + 1);
                false
            }
        });
        let awaited_fetch = awaited_fetch?;
        let mut status = self.0.subscribe();
        Some(async move {
            let finished = status.wait_for(|status| status.finished_fetches >= awaited_fetch);
            // After a timeout, the request goes on with the keys that are there.
            let _ = tokio::time::timeout(TIMEOUT, finished).await;
        })
    }

    /// Lets requests ask for a fetch, and waits until one has asked.
    pub async fn wait_for_request(&self) {
        self.0.send_modify(|status| status.phase = Phase::Open);
        let _ = self.0.subscribe().wait_for(|status| status.phase == Phase::Fetching).await;
    }

    /// Announces a fetch that no request asked for, so that requests can wait for it.
    pub fn fetch_started(&self) {
        self.0.send_modify(|status| status.phase = Phase::Fetching);
    }

    /// Releases the waiting requests, whether or not the fetch worked.
    pub fn fetch_finished(&self, requests_may_ask: bool) {
        self.0.send_modify(|status| {
            status.phase = if requests_may_ask { Phase::Open } else { Phase::Closed };
            status.finished_fetches += 1;
        });
    }
}

impl Default for RefetchRequests {
    fn default() -> Self {
        Self(watch::Sender::new(Status { phase: Phase::Closed, finished_fetches: 0 }))
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn requests_share_one_fetch_and_wait_for_its_end() {
        let refetch = RefetchRequests::default();
        assert!(refetch.request().is_none());
        for open_after in [true, false] {
            let mut requested = pin!(refetch.wait_for_request());
            assert!(requested.as_mut().now_or_never().is_none());
            let mut waiting = [(); 2].map(|()| Box::pin(refetch.request().unwrap()));
            assert!(requested.now_or_never().is_some());
            assert!(waiting.iter_mut().all(|request| request.now_or_never().is_none()));
            refetch.fetch_finished(open_after);
            assert!(waiting.iter_mut().all(|request| request.now_or_never().is_some()));
            assert_eq!(refetch.request().is_some(), open_after);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_joins_a_fetch_under_way_but_does_not_wait_forever() {
        let refetch = RefetchRequests::default();
        let started = tokio::time::Instant::now();
        refetch.fetch_started();
        refetch.request().unwrap().await;
        assert_eq!(started.elapsed(), TIMEOUT);
    }
}
