//! Runs an operation in a transaction.

use std::sync::Arc;
use std::time::Duration;

use super::context::{Effects, RequestOrigin, TxContext, TxMode};
use super::{Authority, Error, Result, lease};
use crate::store::{Cursor, Log, StoreError, Tx};

/// How long a change may take to come into force in this process.
const APPLY_TIMEOUT: Duration = Duration::from_secs(10);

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
                Err(error) if !effects.commit_on_error || matches!(error, Error::Store(_)) => {
                    Err(error)
                }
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
                .inspect(|(_, effects)| self.publish(effects));
        }
        if matches!(done, Err(Error::Store(StoreError::NeedsWrite))) {
            // In a task of its own, so that a caller who hangs up can't keep a change out of the log.
            let authority = self.clone();
            let written = tokio::spawn(async move {
                let (result, effects) = authority.store.write(move |tx| job(tx)).await?;
                authority.publish(&effects);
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

    fn publish(&self, effects: &Effects) {
        effects.events.iter().for_each(|event| self.state.telemetry.audit.record_json(event));
        self.broadcaster.wake_if(effects.cursor.is_some());
    }

    pub(crate) async fn reach(&self, target: Cursor, before: Option<Cursor>) -> Result<()> {
        let reached = tokio::time::timeout(APPLY_TIMEOUT, self.state.feed.reach(target, before));
        reached.await.map_err(|_| Error::Unavailable("the change log could not be read"))
    }
}

impl TxContext<'_, '_> {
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
}
