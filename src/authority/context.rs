//! One transaction, with everything that an operation needs at hand.

use std::net::IpAddr;
use std::time::Duration;

use http::Method;
use serde_json::{Value, json};

use super::crypto::keyring::Keyring;
use super::{Error, Result};
use crate::api_types::feed::Change;
use crate::config::authority::AuthorityRules;
use crate::policy::path::PathReadings;
use crate::policy::time::Time;
use crate::store::{Cursor, Log, Tx};
use crate::telemetry::TraceId;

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
    pub events: Vec<String>,
    pub commit_on_error: bool,
}

/// Where an operation starts. One that starts as a read is run again if it has to write.
#[derive(Clone, Copy, PartialEq)]
pub enum TxMode {
    Reading,
    Writing,
}

impl TxContext<'_, '_> {
    /// Commits what has been written even if the operation ends in a refusal.
    pub fn commit_on_error(&mut self) {
        self.effects.commit_on_error = true;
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
                Err(error) if !effects.commit_on_error => Err(error),
                result => Ok(result),
            }
        })??;
        self.effects.cursor = effects.cursor.or(self.effects.cursor);
        self.effects.events.append(&mut effects.events);
        result
    }

    pub fn seconds_from_now(&self, seconds: u64) -> Time {
        self.now.plus(Duration::from_secs(seconds))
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

    /// Adds to the security log and the audit log. `details` is an object, and holds no secret.
    pub fn event(&mut self, name: &str, details: Value) -> Result<()> {
        let event = self.format_event(name, details);
        self.tx.append(Log::Events, self.now, &event)?;
        self.effects.events.push(event);
        Ok(())
    }

    /// For the audit log alone, where something must cost the store no write.
    pub fn audit_only(&mut self, name: &str, details: Value) {
        self.effects.events.push(self.format_event(name, details));
    }

    fn format_event(&self, name: &str, details: Value) -> String {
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
