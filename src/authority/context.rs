//! The context that every operation of the authority runs in. `transaction.rs` makes a context for
//! each transaction, and acts on its [`Effects`] afterwards.
//!
//! Invariants:
//! - The time and the rules are fixed for the life of a context.
//! - An operation that returns an error leaves nothing in the store, unless it has called
//!   [`TxContext::commit_on_error`].
//! - An operation can be run twice (see [`TxMode`]) or be rolled back. So it collects its audit
//!   lines in [`Effects`], and they are written only once the transaction has succeeded.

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

/// One store transaction, with what an operation needs in order to use it.
pub struct TxContext<'a, 't> {
    pub tx: &'a mut Tx<'t>,
    pub now: Time,
    pub rules: &'a AuthorityRules,
    pub keyring: &'a Keyring,
    /// The request that started the operation. Background work has none.
    pub origin: Option<&'a RequestOrigin>,
    /// The caller as events show it. This is set once the caller's token has been found.
    pub actor: Option<Value>,
    /// The position of the change log that was in force in this process when the operation began.
    pub applied: i64,
    /// Whether the store may hold leases that have ended, but are not deleted yet.
    pub has_backlog: bool,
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

/// What an operation leaves to be done when its transaction ends.
#[derive(Default)]
pub struct Effects {
    /// The position in the change log that this process must reach before the operation returns.
    pub cursor: Option<Cursor>,
    /// The ids of the operation's own endings that go on in steps. The operation waits for them.
    pub endings: Vec<String>,
    /// See [`TxContext::wait_for_endings`].
    pub waits_for_endings: bool,
    /// Events as JSON, for the audit log.
    pub audit_lines: Vec<String>,
    /// See [`TxContext::commit_on_error`].
    pub commit_on_error: bool,
}

/// The kind of transaction that an operation starts in.
#[derive(Clone, Copy, PartialEq)]
pub enum TxMode {
    /// Runs in parallel with the writer. An operation that tries to write is run again from its
    /// start, in a write transaction.
    Reading,
    /// Waits for the store's single writer.
    Writing,
}

impl Effects {
    /// Whether the answer must wait until no ending is unfinished.
    pub fn needs_steps(&self) -> bool {
        self.waits_for_endings || !self.endings.is_empty()
    }
}

impl<'a, 't> TxContext<'a, 't> {
    /// Makes a context with no request and no actor.
    pub fn new(
        tx: &'a mut Tx<'t>,
        now: Time,
        rules: &'a AuthorityRules,
        keyring: &'a Keyring,
        effects: &'a mut Effects,
    ) -> Self {
        Self {
            tx,
            now,
            rules,
            keyring,
            origin: None,
            actor: None,
            applied: 0,
            has_backlog: false,
            effects,
        }
    }

    pub fn seconds_from_now(&self, seconds: u64) -> Time {
        self.now.plus(Duration::from_secs(seconds))
    }

    /// Commits what the operation has written even if it ends in a refusal. This is how a failed
    /// login is counted, and how a reused refresh token ends its session.
    pub fn commit_on_error(&mut self) {
        self.effects.commit_on_error = true;
    }

    /// Runs `work` as a nested operation. If `work` fails, only its own writes and effects are
    /// undone.
    pub fn savepoint<T>(
        &mut self,
        work: impl FnOnce(&mut TxContext<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let Self { now, rules, keyring, origin, applied, has_backlog, .. } = *self;
        let actor = self.actor.clone();
        let mut effects = Effects::default();
        let result = self.tx.attempt(|tx| {
            let mut ctx = TxContext::new(tx, now, rules, keyring, &mut effects);
            ctx.origin = origin;
            ctx.actor = actor;
            ctx.applied = applied;
            ctx.has_backlog = has_backlog;
            match work(&mut ctx) {
                Err(error) if !effects.commit_on_error => Err(error),
                result => Ok(result),
            }
        })??;
        self.effects.cursor = effects.cursor.or(self.effects.cursor);
        self.has_backlog |= !effects.endings.is_empty();
        self.effects.endings.append(&mut effects.endings);
        self.effects.waits_for_endings |= effects.waits_for_endings;
        self.effects.audit_lines.append(&mut effects.audit_lines);
        result
    }

    /// Appends a change to the log that gates follow.
    pub fn log_change(&mut self, change: &Change) -> Result<()> {
        let body = serde_json::to_string(change).map_err(Error::broken)?;
        self.effects.cursor = Some(self.tx.append(Log::Changes, self.now, &body)?);
        Ok(())
    }

    /// Delays the answer until every earlier change is in force in this process. A revocation that
    /// finds nothing to end needs this: an earlier revocation of the same token may be committed,
    /// but not yet finished or applied.
    pub fn wait_for_earlier_changes(&mut self) -> Result<()> {
        self.wait_for_endings();
        self.wait_for_change_log()
    }

    /// Delays the answer until no ending is unfinished, if one is unfinished now.
    pub fn wait_for_endings(&mut self) {
        self.effects.waits_for_endings |= self.has_backlog;
    }

    /// Lets the operation be answered before its endings are done. That is for a gate's report,
    /// whose answer promises only that the interceptions are stored.
    pub fn leave_endings_to_maintenance(&mut self) {
        self.effects.endings.clear();
        self.effects.waits_for_endings = false;
    }

    /// Delays the answer until the change log, as it is now, is in force in this process.
    pub fn wait_for_change_log(&mut self) -> Result<()> {
        self.effects.cursor = Some(self.tx.head(Log::Changes)?);
        Ok(())
    }

    /// Records an event in the store's security log and in the audit log. `details` must be a JSON
    /// object, and must hold no secret.
    pub fn event(&mut self, name: &str, details: Value) -> Result<()> {
        let event = self.format_event(name, details);
        self.tx.append(Log::Events, self.now, &event)?;
        self.effects.audit_lines.push(event);
        Ok(())
    }

    /// Records an event in the audit log only, for an operation that must not write to the store.
    pub fn audit_only(&mut self, name: &str, details: Value) {
        self.effects.audit_lines.push(self.format_event(name, details));
    }

    /// Returns an accessor as logs show it. By default it is hashed, because anyone who reads a raw
    /// accessor could use it to revoke the token.
    pub fn logged_accessor(&self, accessor: &str) -> String {
        if self.rules.raw_accessors {
            accessor.into()
        } else {
            format!("hmac:{}", self.keyring.hash("audit", accessor))
        }
    }

    /// Adds the caller and the request to an event's `details`, which win over them.
    pub fn with_request(&self, details: Value) -> Value {
        let mut event = json!({
            "actor": self.actor,
            "request_id": self.origin.map(|origin| &origin.id),
            "trace_id": self.origin.and_then(|origin| origin.trace_id),
            "client": self.origin.map(|origin| origin.client),
        });
        if let (Value::Object(event), Value::Object(details)) = (&mut event, details) {
            event.extend(details);
            event.retain(|_, value| !value.is_null());
        }
        event
    }

    fn format_event(&self, name: &str, details: Value) -> String {
        let mut event = json!({"time": self.now, "event": name});
        if let (Value::Object(event), Value::Object(rest)) =
            (&mut event, self.with_request(details))
        {
            event.extend(rest);
        }
        event.to_string()
    }
}
