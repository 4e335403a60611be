//! Holds what a gate has learned from its authority's feed, and knows whether that is still fresh.
//!
//! Every message goes through [`FeedState::apply`], whether the authority runs in the same process
//! or in another one. A request calls [`FeedState::check`], which takes no lock.
//!
//! # Invariants
//!
//! - The cursor moves last. When it shows a position, every change up to that position is in force.
//! - Tokens are refused until the first heartbeat, and when the last heartbeat is older than
//!   `max_stale`. A heartbeat's age counts from when the replica read the change log.
//! - Tokens are also refused after a message that this release can't read, until the next
//!   heartbeat, and while any warrant can't be read. Skipping either could let a token through.
//! - A snapshot's warrants replace the old warrants together, when the snapshot ends. A snapshot
//!   that breaks off lifts no warrant.
//! - The feed only adds revocations. A revocation leaves when it is pruned, and in no other way.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::feed_clock::FeedClock;
use super::feed_warrants::FeedWarrants;
use super::leases::FollowedLeases;
use super::warrant_counts::WarrantCounts;
use crate::api_types::feed::{Change, IssuedWarrant, Message, Trust, VERSION};
use crate::config::Startup;
use crate::jwt::{Issuer, IssuerRules, KeyOrigin, KeyRing, KeySet, OwnIssuer};
use crate::policy::denial::Denial;
use crate::policy::revocation::RevokedTokens;
use crate::policy::time::Time;
use crate::policy::values::Values;
use crate::policy::warrant::{Merge, Merged, Retired, WarrantSet};
use crate::store::Cursor;

/// The value of `fresh_until` while tokens are refused.
const NOT_FRESH: u64 = 0;
/// The value of `fresh_until` if there is no authority, or no limit on staleness.
const ALWAYS_FRESH: u64 = u64::MAX;
/// The parts of a snapshot have no position of their own in the change log.
const SNAPSHOT_POSITION: i64 = 0;
const CATCH_UP_POLL: Duration = Duration::from_millis(2);

pub struct FeedState {
    /// The authority as an issuer of JWTs. `None` if there is no authority.
    pub issuer: Option<OwnIssuer>,
    pub revoked: RevokedTokens,
    pub(crate) leases: FollowedLeases,
    /// Wakes the reporter, because the authority may be waiting to hear that a change is in force.
    pub(crate) report_due: Notify,
    /// Wakes the task that merges the warrants' segments.
    pub(super) merge_due: Notify,
    cursor: watch::Sender<Option<Cursor>>,
    received: Mutex<Received>,
    /// When the state becomes stale, in milliseconds after `started`.
    fresh_until: AtomicU64,
    started: Instant,
    /// How old the last heartbeat may be. `None` if there is no limit.
    pub(crate) max_stale: Option<Duration>,
    /// The audiences in this gate's config, which replace the authority's.
    audiences: Option<Values>,
    /// Whether the gate saves this state, which it does if the authority is in another process.
    is_saved: bool,
}

/// The state at one cursor, but for the revocations.
pub struct FeedContents {
    pub cursor: Cursor,
    pub trust: Option<Trust>,
    pub warrants: Vec<Arc<IssuedWarrant>>,
}

/// The part of the state that is changed under a lock, and that requests never read.
#[derive(Default)]
struct Received {
    trust: Option<Trust>,
    warrants: FeedWarrants,
    /// The warrants of a snapshot that has not ended yet.
    snapshot_warrants: Option<FeedWarrants>,
    /// Whether `warrants` has changed since it was published.
    warrants_changed: bool,
    unreadable_warrant: Option<String>,
    unreadable_feed: Option<String>,
    last_heartbeat: Option<Instant>,
    /// `None` if the authority is in this process.
    clock: Option<FeedClock>,
    /// When the replica read the lines that are arriving. A replica of release 0.1.0 doesn't say.
    read_at: Option<Instant>,
}

impl FeedState {
    pub fn new(startup: &Startup) -> Self {
        let fresh_until = if startup.has_authority() { NOT_FRESH } else { ALWAYS_FRESH };
        Self {
            issuer: startup.has_authority().then(OwnIssuer::default),
            revoked: RevokedTokens::new(usize::MAX, []),
            leases: FollowedLeases::default(),
            report_due: Notify::new(),
            merge_due: Notify::new(),
            cursor: watch::Sender::new(None),
            received: Mutex::default(),
            fresh_until: AtomicU64::new(fresh_until),
            started: Instant::now(),
            max_stale: max_stale(startup),
            audiences: startup.follow.as_ref().and_then(|follow| follow.audiences.clone()),
            is_saved: startup.follow.is_some(),
        }
    }

    /// Call this just before a request for the feed is sent.
    pub fn start_connection(&self) {
        let mut received = self.received.lock();
        received.clock = Some(FeedClock::starting_at(Instant::now()));
        received.read_at = None;
    }

    /// Applies messages in order, and gives `publish` the warrants if they changed.
    ///
    /// It stops at the first message that can't be understood, and returns the cause. The messages
    /// before that one stay applied.
    pub fn apply(
        &self,
        messages: impl IntoIterator<Item = Result<Message, String>>,
        publish: impl FnOnce(WarrantSet),
    ) -> Result<(), String> {
        let mut received = self.received.lock();
        let mut cursor = self.cursor();
        let mut applied = 0_usize;
        let result = messages.into_iter().try_for_each(|message| {
            self.apply_message(&mut received, &mut cursor, message?)?;
            applied += 1;
            Ok(())
        });
        if let Err(cause) = &result {
            received.unreadable_feed =
                Some(format!("this release can't read the feed, so tokens are refused: {cause}"));
        }
        let warrants_changed = std::mem::take(&mut received.warrants_changed);
        if warrants_changed {
            received.note_unreadable_warrant();
            received.warrants.commit();
            publish(received.warrants.set.clone());
            if received.warrants.set.plan_merge().is_some() {
                self.merge_due.notify_one();
            }
        }
        self.fresh_until.store(self.freshness_deadline(&received), Release);
        // This comes last, because whoever waits for a position takes it to be in force.
        self.move_cursor(cursor);
        if warrants_changed {
            self.report_due.notify_one();
        }
        tracing::trace!(
            messages = applied,
            position = cursor.map(|cursor| cursor.position),
            warrants_changed,
            "feed batch applied"
        );
        result
    }

    pub(super) fn plan_merge(&self) -> Option<Merge> {
        self.received.lock().warrants.set.plan_merge()
    }

    /// `publish` is called under the same lock as in [`Self::apply`], so it never undoes a change.
    pub(super) fn finish_merge(&self, merged: Merged, publish: impl FnOnce(WarrantSet)) -> Retired {
        let set = &mut self.received.lock().warrants.set;
        let retired = set.finish_merge(merged);
        publish(set.clone());
        retired
    }

    pub fn count_warrants<T>(&self, read: impl FnOnce(&WarrantCounts) -> T) -> T {
        read(&self.received.lock().warrants.counts)
    }

    /// Lets a state that was loaded from disk count as complete `at` this moment, unless the
    /// authority has sent a heartbeat already.
    pub fn resume_from(&self, at: Instant) {
        let mut received = self.received.lock();
        received.last_heartbeat.get_or_insert(at);
        self.fresh_until.store(self.freshness_deadline(&received), Release);
    }

    /// Gives up a state that was loaded in part. The snapshot replaces its keys and its warrants.
    pub fn require_snapshot(&self) {
        *self.received.lock() = Received::default();
        self.fresh_until.store(NOT_FRESH, Release);
        self.move_cursor(None);
    }

    /// Returns `None` until the first snapshot has ended.
    pub fn contents(&self) -> Option<FeedContents> {
        let received = self.received.lock();
        Some(FeedContents {
            cursor: self.cursor()?,
            trust: received.trust.clone(),
            warrants: received.warrants.issued(),
        })
    }

    /// Refuses if the state is not fresh. `now` is called only if the state can become stale.
    pub fn check(&self, now: impl FnOnce() -> Instant) -> Result<(), Denial> {
        let fresh_until = self.fresh_until.load(Acquire);
        if fresh_until == ALWAYS_FRESH || self.millis_since_start(now()) < fresh_until {
            Ok(())
        } else {
            Err(Denial::StateUnavailable("the gate is disconnected from its authority"))
        }
    }

    /// Why tokens are being refused, if they are.
    pub fn problem(&self) -> Option<String> {
        if self.check(Instant::now).is_ok() {
            return None;
        }
        let received = self.received.lock();
        if let Some(problem) = received.unreadable() {
            return Some(problem.clone());
        }
        Some(match received.last_heartbeat {
            None => "catching up with the authority".into(),
            Some(at) => format!("disconnected from the authority for {} s", at.elapsed().as_secs()),
        })
    }

    /// When the gate was last known to have every change.
    pub fn last_heartbeat(&self) -> Option<Instant> {
        self.received.lock().last_heartbeat
    }

    pub fn staleness(&self) -> Duration {
        self.last_heartbeat().unwrap_or(self.started).elapsed()
    }

    /// The last change that is in force. `None` until the first snapshot has ended.
    pub fn cursor(&self) -> Option<Cursor> {
        *self.cursor.borrow()
    }

    /// Waits until every change up to `target` is in force.
    ///
    /// `before` is the value of [`Self::cursor`] from before `target` was read. If `before` is past
    /// `target`, the store was restored and has lost that history, so `before` does not count.
    pub async fn wait_for(&self, target: Cursor, before: Option<Cursor>) {
        let reached =
            |at: Cursor| at == target || (at.position >= target.position && Some(at) != before);
        // Waiting fails only if the sender is gone, and `self` holds the sender.
        let _ = self.cursor.subscribe().wait_for(|cursor| cursor.is_some_and(reached)).await;
    }

    /// Waits for the first heartbeat.
    pub async fn caught_up(&self) {
        while self.last_heartbeat().is_none() {
            tokio::time::sleep(CATCH_UP_POLL).await;
        }
    }

    /// Forgets the revocations that expired by `horizon`, and the leases that nobody uses.
    pub fn prune(&self, horizon: Time) {
        self.revoked.prune(horizon);
        self.leases.prune();
    }

    fn apply_message(
        &self,
        received: &mut Received,
        cursor: &mut Option<Cursor>,
        message: Message,
    ) -> Result<(), String> {
        match message {
            Message::Snapshot { version } => {
                if version != VERSION {
                    return Err(format!("it has version {version}, not {VERSION}"));
                }
                tracing::debug!("feed snapshot started");
                received.snapshot_warrants = Some(FeedWarrants::default());
            }
            Message::Part(change) => self.apply_change(received, change, SNAPSHOT_POSITION)?,
            Message::End(at) => {
                let warrants = received.snapshot_warrants.take();
                received.warrants = warrants.ok_or("a snapshot ended that had not begun")?;
                received.warrants_changed = true;
                self.leases.mark_all_stale(at.position);
                if cursor.is_some_and(|before| before.position > at.position) {
                    tracing::warn!(
                        "the authority has lost changes that this gate had, as after a restore"
                    );
                }
                *cursor = Some(at);
                received.warrants.commit();
                let warrants = received.warrants.set.len();
                tracing::debug!(position = at.position, warrants, "feed snapshot ended");
            }
            Message::Change { cursor: at, body } => {
                // If a snapshot broke off, this is another connection, which does not finish it.
                received.snapshot_warrants = None;
                let change = serde_json::from_str(body.get()).map_err(|error| error.to_string())?;
                self.apply_change(received, change, at.position)?;
                *cursor = Some(at);
            }
            Message::Heartbeat {} => {
                let is_first = received.last_heartbeat.is_none();
                received.last_heartbeat = Some(received.read_at.unwrap_or_else(Instant::now));
                received.unreadable_feed = None;
                if is_first {
                    self.report_due.notify_one();
                }
            }
            Message::Clock(reading) => {
                let clock = received.clock.as_mut();
                received.read_at = clock.map(|clock| clock.advance(reading, Instant::now()));
            }
        }
        Ok(())
    }

    fn apply_change(
        &self,
        received: &mut Received,
        change: Change,
        position: i64,
    ) -> Result<(), String> {
        match change {
            Change::Revoked(entries) => {
                for (id, expires) in entries {
                    self.revoked.add(id, Time::from_micros(expires));
                }
            }
            Change::Warrant(issued) => received.edit_warrants().insert(issued, self.is_saved),
            Change::Lifted(name) => received.edit_warrants().remove(&name),
            Change::Trust(trust) => {
                self.apply_trust(&trust)?;
                received.trust = Some(trust);
            }
            Change::Ended(handles) => self.leases.end(&handles, position),
            Change::Renewed { handle, expires } => {
                self.leases.renew(&handle, Time::from_micros(expires), position)
            }
        }
        Ok(())
    }

    /// Takes the name, audiences and keys that the authority's JWTs are verified with.
    fn apply_trust(&self, trust: &Trust) -> Result<(), String> {
        let Some(own_issuer) = &self.issuer else { return Ok(()) };
        let audiences = match &self.audiences {
            Some(configured) => configured.clone(),
            None => trust.audiences.iter().map(String::as_str).collect(),
        };
        let rules = IssuerRules::own(&trust.issuer, Some(audiences));
        let ring = key_ring(trust)?;
        let old = own_issuer.load_full();
        if let Some(old) = &old
            && old.rules == rules
        {
            old.keys.replace(ring);
        } else {
            let issuer = Issuer { rules, keys: Arc::default() };
            issuer.keys.replace(ring);
            own_issuer.store(Some(Arc::new(issuer)));
            // Without its keys, the tokens cached under the old name or audience stop being valid.
            if let Some(old) = old {
                old.keys.replace(KeyRing(Vec::new()));
            }
        }
        self.report_due.notify_one();
        Ok(())
    }

    /// Computes the value of `fresh_until`.
    fn freshness_deadline(&self, received: &Received) -> u64 {
        let Some(last_heartbeat) = received.last_heartbeat else { return NOT_FRESH };
        if received.unreadable().is_some() {
            return NOT_FRESH;
        }
        match self.max_stale {
            Some(max_stale) => self.millis_since_start(last_heartbeat + max_stale),
            None => ALWAYS_FRESH,
        }
    }

    fn move_cursor(&self, to: Option<Cursor>) {
        self.cursor.send_if_modified(|current| {
            let moved = *current != to;
            *current = to;
            moved
        });
    }

    fn millis_since_start(&self, instant: Instant) -> u64 {
        (instant - self.started).as_millis() as u64
    }
}

impl Received {
    /// Describes what this release can't read, if there is such a thing.
    fn unreadable(&self) -> Option<&String> {
        self.unreadable_feed.as_ref().or(self.unreadable_warrant.as_ref())
    }

    /// Returns the warrants of the snapshot that is arriving. If there is no such snapshot, it
    /// returns the warrants in force, and marks them as changed.
    fn edit_warrants(&mut self) -> &mut FeedWarrants {
        match &mut self.snapshot_warrants {
            Some(warrants) => warrants,
            None => {
                self.warrants_changed = true;
                &mut self.warrants
            }
        }
    }

    /// Records the first warrant that can't be read, and logs it unless it was recorded before.
    fn note_unreadable_warrant(&mut self) {
        let problem = self.warrants.problem();
        if problem != self.unreadable_warrant
            && let Some(problem) = &problem
        {
            tracing::error!("{problem}");
        }
        self.unreadable_warrant = problem;
    }
}

fn max_stale(startup: &Startup) -> Option<Duration> {
    if let Some(follow) = &startup.follow {
        return follow.max_stale;
    }
    let authority = startup.authority.as_ref()?;
    // A process can be disconnected from PostgreSQL, but not from its embedded store.
    if authority.store.is_some() { authority.max_stale } else { None }
}

fn key_ring(trust: &Trust) -> Result<KeyRing, String> {
    let mut keys = Vec::new();
    for trusted in &trust.keys {
        let set =
            KeySet::from_json(&trusted.jwk, KeyOrigin::Url).map_err(|error| error.to_string())?;
        for mut key in set.keys {
            key.until = trusted.until.map(Time::from_micros);
            keys.push(key);
        }
    }
    Ok(KeyRing(keys))
}
