//! How a request that meets an unknown key asks for one shared refetch.

use std::time::Duration;

use tokio::sync::watch;

/// The longest that a request waits for a provider.
const TIMEOUT: Duration = Duration::from_secs(3);

pub struct RefetchRequests(watch::Sender<Status>);

#[derive(Clone, Copy)]
struct Status {
    phase: Phase,
    fetches: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// The keys come from files, or were asked for too recently.
    Closed,
    Open,
    /// A fetch is wanted or under way.
    Fetching,
}

impl RefetchRequests {
    /// Ends when the keys have been fetched again. `None` if they won't be.
    pub fn request(&self) -> Option<impl Future<Output = ()> + Send + use<>> {
        let mut awaited = None;
        self.0.send_if_modified(|status| {
            awaited = (status.phase != Phase::Closed).then_some(status.fetches + 1);
            let first = status.phase == Phase::Open;
            if first {
                status.phase = Phase::Fetching;
            }
            first
        });
        let (awaited, mut status) = (awaited?, self.0.subscribe());
        Some(async move {
            let _ =
                tokio::time::timeout(TIMEOUT, status.wait_for(|status| status.fetches >= awaited))
                    .await;
        })
    }

    /// For the fetcher: lets requests ask, and ends when one has.
    pub async fn requested(&self) {
        self.0.send_modify(|status| status.phase = Phase::Open);
        let _ = self.0.subscribe().wait_for(|status| status.phase == Phase::Fetching).await;
    }

    pub fn fetching(&self) {
        self.0.send_modify(|status| status.phase = Phase::Fetching);
    }

    /// Releases the waiting requests, whether or not the fetch worked.
    pub fn fetched(&self, open: bool) {
        let phase = if open { Phase::Open } else { Phase::Closed };
        self.0.send_modify(|status| *status = Status { phase, fetches: status.fetches + 1 });
    }
}

impl Default for RefetchRequests {
    fn default() -> Self {
        Self(watch::Sender::new(Status { phase: Phase::Closed, fetches: 0 }))
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn requests_share_one_fetch_and_wait_for_its_end() {
        let demand = RefetchRequests::default();
        assert!(demand.request().is_none());
        for open_after in [true, false] {
            let mut requested = pin!(demand.requested());
            assert!(requested.as_mut().now_or_never().is_none());
            let mut waiting = [(); 2].map(|()| Box::pin(demand.request().unwrap()));
            assert!(requested.now_or_never().is_some());
            assert!(waiting.iter_mut().all(|request| request.now_or_never().is_none()));
            demand.fetched(open_after);
            assert!(waiting.iter_mut().all(|request| request.now_or_never().is_some()));
            assert_eq!(demand.request().is_some(), open_after);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_joins_a_fetch_under_way_but_does_not_wait_for_ever() {
        let (demand, started) = (RefetchRequests::default(), tokio::time::Instant::now());
        demand.fetching();
        demand.request().unwrap().await;
        assert_eq!(started.elapsed(), TIMEOUT);
    }
}
