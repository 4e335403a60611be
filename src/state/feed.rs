//! What a gate knows from its authority, and whether that can still be relied on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::leases::FollowedLeases;
use crate::api_types::feed::{Change, IssuedWarrant, Message, Trust, VERSION};
use crate::config::{Problem, Startup, warrants};
use crate::jwt::{Issuer, IssuerRules, KeyOrigin, KeyRing, KeySet, OwnIssuer};
use crate::policy::denial::Denial;
use crate::policy::revocation::Intercepted;
use crate::policy::time::Time;
use crate::policy::values::Values;
use crate::policy::warrant::{Predicate, TokenField, Warrant, WarrantIndex};
use crate::store::Cursor;

pub struct FeedState {
    /// `None` if there is no authority.
    pub issuer: Option<OwnIssuer>,
    pub revoked: Intercepted,
    pub(crate) leases: FollowedLeases,
    /// The authority is waiting to hear that a change is in force.
    pub(crate) news: Notify,
    cursor: watch::Sender<Option<Cursor>>,
    known: Mutex<Known>,
    /// Milliseconds after `started`. 0 while there is a problem.
    good_until: AtomicU64,
    started: Instant,
    max_stale: Option<Duration>,
    audiences: Option<Values>,
}

type Warrants = BTreeMap<String, Result<Arc<Warrant>, String>>;

#[derive(Default)]
struct Known {
    warrants: Warrants,
    /// The warrants of a snapshot that is still arriving.
    arriving: Option<Warrants>,
    /// The warrants have changed since the index was built.
    changed: bool,
    unreadable_warrant: Option<String>,
    unreadable_feed: Option<String>,
    last_heartbeat: Option<Instant>,
}

impl FeedState {
    pub fn new(startup: &Startup) -> Self {
        let (follow, beside) = (startup.follow.as_ref(), startup.authority.as_ref());
        // An embedded store can't be out of touch.
        let shared = beside.filter(|authority| authority.store.is_some());
        Self {
            issuer: startup.has_authority().then(OwnIssuer::default),
            revoked: Intercepted::new(usize::MAX, []),
            leases: FollowedLeases::default(),
            news: Notify::new(),
            cursor: watch::Sender::new(None),
            known: Mutex::default(),
            good_until: AtomicU64::new(if startup.has_authority() { 0 } else { u64::MAX }),
            started: Instant::now(),
            max_stale: follow
                .map(|follow| follow.max_stale)
                .or(shared.map(|own| own.max_stale))
                .flatten(),
            audiences: follow.and_then(|follow| follow.audiences.clone()),
        }
    }

    /// Applies messages in order, and gives `publish` a new index if the warrants changed. An
    /// error is a message that can't be understood; the gate then refuses tokens until one can.
    pub fn apply(
        &self,
        messages: impl IntoIterator<Item = Result<Message, String>>,
        publish: impl FnOnce(WarrantIndex),
    ) -> Result<(), String> {
        let (mut known, mut cursor) = (self.known.lock(), self.cursor());
        let applied = messages
            .into_iter()
            .try_for_each(|message| self.take(&mut known, &mut cursor, message?));
        if let Err(cause) = &applied {
            known.unreadable_feed =
                Some(format!("this release can't read the feed, so tokens are refused: {cause}"));
        }
        let changed = std::mem::take(&mut known.changed);
        if changed {
            let unreadable = known
                .warrants
                .iter()
                .find_map(|(name, warrant)| Some((name, warrant.as_ref().err()?)));
            let unreadable = unreadable.map(|(name, cause)| {
                format!(
                    "this release can't read the warrant `{name}`, so tokens are refused: {cause}"
                )
            });
            if let Some(problem) =
                unreadable.as_ref().filter(|_| unreadable != known.unreadable_warrant)
            {
                tracing::error!("{problem}");
            }
            known.unreadable_warrant = unreadable;
            publish(WarrantIndex::issued(known.warrants.values().flatten().cloned().collect()));
        }
        let last_heartbeat = known.last_heartbeat.filter(|_| known.fault().is_none());
        let until = |last_heartbeat: Instant| {
            self.max_stale.map_or(u64::MAX, |stale| self.millis(last_heartbeat + stale))
        };
        self.good_until.store(last_heartbeat.map_or(0, until), Release);
        // Last, since whoever waits for a position takes it to be in force.
        self.cursor.send_if_modified(|current| std::mem::replace(current, cursor) != cursor);
        if changed {
            self.news.notify_one();
        }
        applied
    }

    pub fn check(&self, now: impl FnOnce() -> Instant) -> Result<(), Denial> {
        match self.good_until.load(Acquire) {
            u64::MAX => Ok(()),
            until if self.millis(now()) < until => Ok(()),
            _ => Err(Denial::StateUnavailable("the gate is out of touch with its authority")),
        }
    }

    /// Why tokens are being refused, if they are.
    pub fn problem(&self) -> Option<String> {
        self.check(Instant::now).err()?;
        let known = self.known.lock();
        Some(known.fault().cloned().unwrap_or_else(|| match known.last_heartbeat {
            None => "catching up with the authority".into(),
            Some(at) => format!("out of touch with the authority for {} s", at.elapsed().as_secs()),
        }))
    }

    /// When the gate was last known to have everything.
    pub fn last_heartbeat(&self) -> Option<Instant> {
        self.known.lock().last_heartbeat
    }

    pub fn staleness(&self) -> Duration {
        self.last_heartbeat().unwrap_or(self.started).elapsed()
    }

    pub fn cursor(&self) -> Option<Cursor> {
        *self.cursor.borrow()
    }

    /// Ends when everything up to `target` is in force. `before` is this mirror's cursor from before
    /// `target` was read. If that is past it, it is from a history that the store has lost.
    pub async fn reach(&self, target: Cursor, before: Option<Cursor>) {
        let reached =
            |at: Cursor| at == target || (at.position >= target.position && Some(at) != before);
        let _ = self.cursor.subscribe().wait_for(|cursor| cursor.is_some_and(reached)).await;
    }

    /// Ends when the gate has had everything once.
    pub async fn caught_up(&self) {
        while self.last_heartbeat().is_none() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    pub fn prune(&self, horizon: Time) {
        self.revoked.prune(horizon);
        self.leases.prune();
    }

    fn take(
        &self,
        known: &mut Known,
        cursor: &mut Option<Cursor>,
        message: Message,
    ) -> Result<(), String> {
        match message {
            Message::Snapshot { version: VERSION } => known.arriving = Some(Warrants::new()),
            Message::Snapshot { version } => {
                return Err(format!("it has version {version}, not {VERSION}"));
            }
            Message::Part(change) => self.change(known, change, 0)?,
            Message::End(at) => {
                known.warrants =
                    known.arriving.take().ok_or("a snapshot ended that had not begun")?;
                self.leases.doubt_all(at.position);
                (known.changed, *cursor) = (true, Some(at));
            }
            Message::Change { cursor: at, body } => {
                // A snapshot that broke off is not finished by another connection.
                known.arriving = None;
                let change = serde_json::from_str(body.get()).map_err(|error| error.to_string())?;
                self.change(known, change, at.position)?;
                *cursor = Some(at);
            }
            Message::Heartbeat {} => {
                if known.last_heartbeat.replace(Instant::now()).is_none() {
                    self.news.notify_one();
                }
                known.unreadable_feed = None;
            }
        }
        Ok(())
    }

    fn change(&self, known: &mut Known, change: Change, position: i64) -> Result<(), String> {
        let Known { warrants, arriving, changed, .. } = known;
        *changed |= arriving.is_none() && matches!(change, Change::Warrant(_) | Change::Lifted(_));
        let warrants = arriving.as_mut().unwrap_or(warrants);
        match change {
            Change::Revoked(entries) => {
                for (id, expires) in entries {
                    self.revoked.add(id, Time::from_micros(expires));
                }
            }
            Change::Warrant(issued) => {
                let warrant = issued
                    .parse()
                    .map(|(warrant, _)| Arc::new(warrant))
                    .map_err(|problem| problem.cause);
                warrants.insert(issued.name, warrant);
            }
            Change::Lifted(name) => drop(warrants.remove(&name)),
            Change::Trust(trust) => self.trust(&trust)?,
            Change::Ended(handles) => self.leases.end(&handles, position),
            Change::Renewed { handle, expires } => {
                self.leases.renew(&handle, Time::from_micros(expires), position)
            }
        }
        Ok(())
    }

    fn trust(&self, trust: &Trust) -> Result<(), String> {
        let Some(own) = &self.issuer else { return Ok(()) };
        let audiences = self
            .audiences
            .clone()
            .unwrap_or_else(|| trust.audiences.iter().map(String::as_str).collect());
        let (rules, ring, old) =
            (IssuerRules::own(&trust.issuer, Some(audiences)), trust.ring()?, own.load_full());
        if let Some(same) = old.as_ref().filter(|old| old.rules == rules) {
            same.keys.replace(ring);
        } else {
            let issuer = Issuer { rules, keys: Arc::default() };
            issuer.keys.replace(ring);
            own.store(Some(Arc::new(issuer)));
            // Takes the cached tokens of the old name or audience with it.
            if let Some(old) = old {
                old.keys.replace(KeyRing(Vec::new()));
            }
        }
        self.news.notify_one();
        Ok(())
    }

    fn millis(&self, instant: Instant) -> u64 {
        (instant - self.started).as_millis() as u64
    }
}

impl Known {
    fn fault(&self) -> Option<&String> {
        self.unreadable_feed.as_ref().or(self.unreadable_warrant.as_ref())
    }
}

impl IssuedWarrant {
    /// The warrant, confined to its tenant, and what is doubtful in it.
    pub fn parse(&self) -> Result<(Warrant, Vec<Problem>), Problem> {
        let (mut warrant, warnings) = warrants::parse_one(self.warrant.get())?;
        if let Some(tenant) = &self.tenant {
            let confined =
                Predicate::Field(TokenField::Tenant, [tenant.as_str()].into_iter().collect());
            warrant.predicate = Predicate::All([confined, warrant.predicate].into());
        }
        Ok((
            Warrant {
                id: self.name.as_str().into(),
                issued_by: self.token.as_deref().map(Box::from),
                ..warrant
            },
            warnings,
        ))
    }
}

impl Trust {
    fn ring(&self) -> Result<KeyRing, String> {
        let mut keys = Vec::new();
        for trusted in &self.keys {
            for mut key in KeySet::from_json(&trusted.jwk, KeyOrigin::Url)
                .map_err(|error| error.to_string())?
                .keys
            {
                key.until = trusted.until.map(Time::from_micros);
                keys.push(key);
            }
        }
        Ok(KeyRing(keys))
    }
}
