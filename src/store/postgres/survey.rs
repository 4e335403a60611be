//! Keeps what is known about each address, and picks the primary. It does no I/O.
//!
//! # Invariants
//!
//! - The primary has taken writes, or said that it would, within [`PROOF_LIFETIME`].
//! - The primary is never on a lower timeline than one that was seen in the same cluster.
//! - A server that begins to answer is not used until the other addresses have answered too, or
//!   have had `connect_timeout` to do so. One of them could have a higher timeline.
//! - If nothing tells two writable servers apart, the one in use stays in use.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::hosts::{Address, timed_out};
use super::probe::{History, ServerId};
use crate::store::StoreError;

/// This is many times the pause between two probes, so that a busy server does not count as lost.
const PROOF_LIFETIME: Duration = Duration::from_secs(3);
/// An older answer from another address could be from before a promotion.
const RECENT: Duration = Duration::from_secs(1);
const FIRST_TIMELINE: u32 = 1;

/// A writable server, and the way to it.
#[derive(Clone, Copy, PartialEq)]
pub struct Route {
    pub address: Address,
    pub server: ServerId,
    /// `None` if the server refuses to tell.
    pub history: Option<History>,
}

pub enum Verdict {
    Primary(Route),
    /// An answer that could decide it is still to come.
    Undecided(StoreError),
    NoPrimary(StoreError),
}

pub struct Survey {
    addresses: BTreeMap<Address, Entry>,
    /// The highest timeline that was seen, for each system identifier.
    timelines: BTreeMap<i64, u32>,
    /// The route that was picked last.
    in_use: Option<Route>,
    connect_timeout: Duration,
}

#[derive(Default)]
struct Entry {
    /// `None` until the first probe has ended.
    finding: Option<Finding>,
    /// Whether the present probe is waiting for the server's synchronous standbys.
    is_committing: bool,
}

struct Finding {
    outcome: Result<Route, StoreError>,
    /// When the probe began. An answer proves nothing about a later time.
    asked_at: Instant,
    /// When the unbroken run of probes with this route began.
    since: Instant,
}

impl Survey {
    pub fn new(hosts: usize, connect_timeout: Duration) -> Self {
        let unresolved = (0..hosts).map(|host| (Address { host, ip: None }, Entry::default()));
        Self {
            addresses: unresolved.collect(),
            timelines: BTreeMap::new(),
            in_use: None,
            connect_timeout,
        }
    }

    pub fn set_addresses(&mut self, host: usize, addresses: &BTreeSet<Address>) {
        self.addresses.retain(|address, _| address.host != host || addresses.contains(address));
        for address in addresses {
            self.addresses.entry(*address).or_default();
        }
    }

    /// Returns whether this is news of a promotion.
    pub fn note_history(&mut self, History { system, timeline }: History) -> bool {
        let highest = self.timelines.entry(system).or_insert(FIRST_TIMELINE);
        let is_higher = timeline > *highest;
        *highest = timeline.max(*highest);
        is_higher
    }

    /// The highest timeline of each cluster.
    pub fn histories(&self) -> Vec<History> {
        self.timelines.iter().map(|(&system, &timeline)| History { system, timeline }).collect()
    }

    pub fn note_committing(&mut self, address: Address) {
        if let Some(entry) = self.addresses.get_mut(&address) {
            entry.is_committing = true;
        }
    }

    /// Records the outcome of a probe, unless the address has been dropped.
    pub fn record(
        &mut self,
        address: Address,
        asked_at: Instant,
        outcome: Result<Route, StoreError>,
    ) {
        let Some(entry) = self.addresses.get_mut(&address) else { return };
        let since = match (&entry.finding, &outcome) {
            (Some(last), Ok(route)) if last.proven(asked_at) == Some(*route) => last.since,
            _ => asked_at,
        };
        let last = entry.finding.as_ref().and_then(|last| last.outcome.as_ref().err());
        if let Err(cause) = &outcome
            && last.map(StoreError::to_string) != Some(cause.to_string())
        {
            let host = address.host + 1;
            if matches!(cause, StoreError::TransactionPooler | StoreError::Superseded { .. }) {
                tracing::warn!(host, %cause, "a PostgreSQL host can't be used");
            } else {
                tracing::debug!(host, %cause, "a PostgreSQL host can't be used");
            }
        }
        *entry =
            Entry { finding: Some(Finding { outcome, asked_at, since }), is_committing: false };
    }

    pub fn verdict(&mut self, now: Instant) -> Verdict {
        let in_use = self.in_use;
        let best = self.candidates(now).min_by_key(|(route, _)| {
            let is_other_server = in_use.is_none_or(|in_use| in_use.server != route.server);
            (is_other_server, in_use != Some(*route))
        });
        let Some((route, since)) = best else {
            let is_waiting = self.addresses.values().any(|entry| entry.finding.is_none());
            let cause = self.causes();
            return if is_waiting { Verdict::Undecided(cause) } else { Verdict::NoPrimary(cause) };
        };
        let have_others_answered = self.addresses.iter().all(|(address, entry)| {
            *address == route.address
                || entry.finding.as_ref().is_some_and(|found| now - found.asked_at < RECENT)
        });
        if !have_others_answered && now - since < self.connect_timeout {
            return Verdict::Undecided(timed_out());
        }
        self.in_use = Some(route);
        if let Some(old) = in_use
            && old.server != route.server
        {
            let timeline = route.history.map(|history| history.timeline);
            tracing::info!(host = route.address.host + 1, timeline, "PostgreSQL has a new primary");
        }
        Verdict::Primary(route)
    }

    /// Whether every address has had a whole probe that began after `moment`.
    pub fn is_newer_than(&self, moment: Instant) -> bool {
        let mut findings = self.addresses.values().map(|entry| entry.finding.as_ref());
        findings.all(|finding| finding.is_some_and(|finding| finding.asked_at > moment))
    }

    /// Whether several servers take writes, and nothing shows which of them is the primary.
    pub fn is_ambiguous(&self, now: Instant) -> bool {
        let mut servers = self.candidates(now).map(|(route, _)| route.server);
        let first = servers.next();
        servers.any(|server| Some(server) != first)
    }

    /// Fails if another server is known to have taken the place of this one.
    pub fn require_not_replaced(&self, route: Route) -> Result<(), StoreError> {
        self.require_latest(route.history)?;
        match self.in_use {
            Some(in_use) if in_use.server != route.server => Err(StoreError::Moved),
            Some(_) | None => Ok(()),
        }
    }

    pub fn require_latest(&self, history: Option<History>) -> Result<(), StoreError> {
        let Some(History { system, timeline }) = history else { return Ok(()) };
        match self.timelines.get(&system) {
            Some(&latest) if latest > timeline => Err(StoreError::Superseded { timeline, latest }),
            Some(_) | None => Ok(()),
        }
    }

    /// Lists the routes that could be the primary, in the order of the URL, each with its `since`.
    fn candidates(&self, now: Instant) -> impl Iterator<Item = (Route, Instant)> {
        self.addresses.values().filter_map(move |entry| {
            let finding = entry.finding.as_ref()?;
            let route = finding.proven(now)?;
            self.require_latest(route.history).ok()?;
            Some((route, finding.since))
        })
    }

    /// Says why no address leads to the primary.
    fn causes(&self) -> StoreError {
        let is_one_host = self.addresses.keys().all(|address| address.host == 0);
        let mut causes = Vec::new();
        for (address, entry) in &self.addresses {
            let silence = if entry.is_committing { StoreError::Unconfirmed } else { timed_out() };
            let cause = match entry.finding.as_ref().map(|finding| &finding.outcome) {
                Some(Err(cause)) => cause.clone(),
                Some(Ok(route)) => self.require_latest(route.history).err().unwrap_or(silence),
                None => silence,
            };
            let host = address.host + 1;
            causes.push(if is_one_host {
                cause.to_string()
            } else {
                format!("host {host}: {cause}")
            });
        }
        causes.dedup();
        StoreError::Engine(causes.join("; "))
    }
}

impl Finding {
    fn proven(&self, now: Instant) -> Option<Route> {
        let route = self.outcome.as_ref().ok()?;
        (now - self.asked_at < PROOF_LIFETIME).then_some(*route)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);

    /// A survey of two hosts, on a clock that counts milliseconds.
    struct Scene {
        survey: Survey,
        start: Instant,
    }

    impl Scene {
        fn new() -> Self {
            Self { survey: Survey::new(2, CONNECT_TIMEOUT), start: Instant::now() }
        }

        fn at(&self, millis: u64) -> Instant {
            self.start + Duration::from_millis(millis)
        }

        fn writable(&mut self, millis: u64, address: Address, system: i64, timeline: u32) -> Route {
            let history = History { system, timeline };
            let server = ServerId(system * 100 + i64::from(timeline));
            let route = Route { address, server, history: Some(history) };
            self.survey.note_history(history);
            self.survey.record(address, self.at(millis), Ok(route));
            route
        }

        fn primary(&mut self, millis: u64) -> Option<Route> {
            match self.survey.verdict(self.at(millis)) {
                Verdict::Primary(route) => Some(route),
                Verdict::Undecided(_) | Verdict::NoPrimary(_) => None,
            }
        }
    }

    const FIRST: Address = Address { host: 0, ip: None };
    const SECOND: Address = Address { host: 1, ip: None };

    #[test]
    fn a_silent_host_delays_another_by_the_connect_timeout() {
        let mut scene = Scene::new();
        let route = scene.writable(0, SECOND, 1, 1);
        assert!(scene.primary(1499).is_none());
        assert!(scene.primary(1500) == Some(route));
        assert!(scene.primary(3000).is_none());
    }

    #[test]
    fn after_a_gap_the_other_hosts_are_heard_again_first() {
        let mut scene = Scene::new();
        let old = scene.writable(0, FIRST, 1, 1);
        scene.survey.record(SECOND, scene.at(0), Err(StoreError::ReadOnly));
        assert!(scene.primary(0) == Some(old));
        scene.writable(10_000, FIRST, 1, 1);
        assert!(scene.primary(10_000).is_none());
        let new = scene.writable(10_100, SECOND, 1, 2);
        assert!(scene.survey.require_not_replaced(old).is_err());
        assert!(scene.primary(10_100) == Some(new));
    }

    #[test]
    fn timelines_of_different_clusters_are_not_compared() {
        let mut scene = Scene::new();
        let old = scene.writable(0, SECOND, 1, 7);
        assert!(scene.primary(2000) == Some(old));
        let restored = scene.writable(2000, FIRST, 2, 1);
        assert!(scene.primary(2000) == Some(old));
        assert!(scene.survey.is_ambiguous(scene.at(2000)));
        scene.survey.record(SECOND, scene.at(2100), Err(timed_out()));
        assert!(scene.primary(2100) == Some(restored));
    }

    #[test]
    fn a_name_that_moves_is_followed_but_never_back_to_an_old_primary() {
        let address = |last| Address { host: 0, ip: Some([127, 0, 0, last].into()) };
        let mut scene = Scene { survey: Survey::new(1, CONNECT_TIMEOUT), start: Instant::now() };
        for (last, timeline, is_used) in [(1, 1, true), (2, 2, true), (1, 1, false)] {
            scene.survey.set_addresses(0, &[address(last)].into());
            let route = scene.writable(0, address(last), 1, timeline);
            assert!(scene.primary(0) == is_used.then_some(route));
        }
    }
}
