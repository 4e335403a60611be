//! One transaction, with everything that an operation needs at hand.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::Method;
use serde_json::{Value, json};

use super::crypto::keyring::Keyring;
use super::{Authority, Error, Result, lease};
use crate::api_types::feed::Change;
use crate::config::authority::AuthorityRules;
use crate::policy::path::PathReadings;
use crate::policy::time::Time;
use crate::store::{Cursor, Log, StoreError, Tx};
use crate::telemetry::TraceId;

/// How long a change may take to come into force in this process.
const IN_FORCE_WITHIN: Duration = Duration::from_secs(10);

pub struct TxContext<'a, 't> {
    pub tx: &'a mut Tx<'t>,
    pub now: Time,
    pub rules: &'a AuthorityRules,
    pub keyring: &'a Keyring,
    /// `None` for work that no request asked for.
    pub origin: Option<&'a RequestOrigin>,
    /// Who is acting, once that is known.
    pub actor: Option<Value>,
    pub effects: &'a mut Effects,
}

/// The request behind an operation, as warrants and events see it.
#[derive(Clone)]
pub struct RequestOrigin {
    pub id: String,
    pub trace_id: Option<TraceId>,
    pub client: IpAddr,
    pub method: Method,
    pub path: String,
    pub readings: PathReadings,
}

#[derive(Default)]
pub struct Effects {
    /// Of the last change logged.
    pub cursor: Option<Cursor>,
    events: Vec<String>,
    keep: bool,
}

/// Where an operation starts. One that starts as a read is run again if it has to write.
#[derive(Clone, Copy, PartialEq)]
pub enum TxMode {
    Reading,
    Writing,
}

impl Authority {
    /// Returns once what `work` changed is durable, and in force in this process.
    pub(crate) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        start: TxMode,
        origin: Option<Arc<RequestOrigin>>,
        work: impl Fn(&mut TxContext<'_, '_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let (authority, before) = (self.clone(), self.state.feed.cursor());
        let job = Arc::new(move |tx: &mut Tx<'_>| {
            let (rules, mut effects) = (authority.rules(), Effects::default());
            let (now, keyring, origin) =
                ((authority.state.clock)(), &authority.keyring, origin.as_deref());
            let mut ctx = TxContext {
                tx,
                now,
                rules: &rules,
                keyring,
                origin,
                actor: None,
                effects: &mut effects,
            };
            match lease::expire_due(&mut ctx).and_then(|()| work(&mut ctx)) {
                Err(error) if !effects.keep || matches!(error, Error::Store(_)) => Err(error),
                result => Ok((result, effects)),
            }
        });
        let mut done = Err(Error::Store(StoreError::NeedsWrite));
        if start == TxMode::Reading {
            let job = job.clone();
            done = self
                .store
                .read(move |tx| job(tx))
                .await
                .inspect(|(_, effects)| self.announce(effects));
        }
        if matches!(done, Err(Error::Store(StoreError::NeedsWrite))) {
            // In a task of its own, so that a caller who hangs up can't keep a change out of the log.
            let authority = self.clone();
            let written = tokio::spawn(async move {
                let (result, effects) = authority.store.write(move |tx| job(tx)).await?;
                authority.announce(&effects);
                Ok((result, effects))
            });
            done = written.await.map_err(Error::broken)?;
        }
        let (result, effects) = done?;
        if let Some(cursor) = effects.cursor {
            self.reach(cursor, before).await?;
        }
        result
    }

    fn announce(&self, effects: &Effects) {
        effects.events.iter().for_each(|event| self.state.telemetry.audit.record_json(event));
        self.broadcaster.wake_if(effects.cursor.is_some());
    }

    pub(crate) async fn reach(&self, target: Cursor, before: Option<Cursor>) -> Result<()> {
        let reached = tokio::time::timeout(IN_FORCE_WITHIN, self.state.feed.reach(target, before));
        reached.await.map_err(|_| Error::Unavailable("the change log could not be read"))
    }
}

impl TxContext<'_, '_> {
    /// Commits what has been written even if the operation ends in a refusal.
    pub fn commit_on_error(&mut self) {
        self.effects.keep = true;
    }

    /// Runs `work`, undoing only what it wrote if it fails.
    pub fn savepoint<T>(
        &mut self,
        work: impl FnOnce(&mut TxContext<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let Self { now, rules, keyring, origin, .. } = *self;
        let (actor, mut effects) = (self.actor.clone(), Effects::default());
        let result = self.tx.attempt(|tx| {
            let mut ctx =
                TxContext { tx, now, rules, keyring, origin, actor, effects: &mut effects };
            match work(&mut ctx) {
                Err(error) if !effects.keep => Err(error),
                result => Ok(result),
            }
        })??;
        self.effects.cursor = effects.cursor.or(self.effects.cursor);
        self.effects.events.append(&mut effects.events);
        result
    }

    /// Tells the gates.
    pub fn log_change(&mut self, change: &Change) -> Result<()> {
        let body = serde_json::to_string(change).map_err(Error::broken)?;
        self.effects.cursor = Some(self.tx.append(Log::Changes, self.now, &body)?);
        Ok(())
    }

    /// Holds the answer back until every earlier change is in force. For a revocation that finds
    /// nothing to end, since another that did may still be on its way to the gate.
    pub fn wait_for_earlier_changes(&mut self) -> Result<()> {
        self.effects.cursor = Some(self.tx.head(Log::Changes)?);
        Ok(())
    }

    /// Whether any change is logged but not yet in force here. If so, the operation returns only
    /// once it is.
    pub fn wait_if_behind(&mut self, authority: &Authority) -> Result<bool> {
        let head = self.tx.head(Log::Changes)?;
        let behind = authority.state.feed.cursor() != Some(head);
        if behind {
            self.effects.cursor = Some(head);
        }
        Ok(behind)
    }

    /// Adds to the security log and the audit log. `details` is an object, and holds no secret.
    pub fn event(&mut self, name: &str, details: Value) -> Result<()> {
        let event = self.describe(name, details);
        self.tx.append(Log::Events, self.now, &event)?;
        self.effects.events.push(event);
        Ok(())
    }

    /// For the audit log alone, where something must cost the store no write.
    pub fn audit_only(&mut self, name: &str, details: Value) {
        self.effects.events.push(self.describe(name, details));
    }

    fn describe(&self, name: &str, details: Value) -> String {
        let mut event = json!({
            "time": self.now,
            "event": name,
            "actor": self.actor,
            "request_id": self.origin.map(|origin| &origin.id),
            "trace_id": self.origin.and_then(|origin| origin.trace_id),
            "client": self.origin.map(|origin| origin.client),
        });
        if let (Value::Object(event), Value::Object(details)) = (&mut event, details) {
            event.extend(details);
            event.retain(|_, value| !value.is_null());
        }
        event.to_string()
    }

    /// An accessor as logs show it. A raw one would let their reader revoke the token.
    pub fn logged_accessor(&self, accessor: &str) -> String {
        if self.rules.raw_accessors {
            accessor.into()
        } else {
            format!("hmac:{}", self.keyring.hash("audit", accessor))
        }
    }
}
