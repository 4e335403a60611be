//! Runs an operation in a store transaction, and acts on its effects.
//!
//! Invariants:
//! - Leases that are due expire before the operation starts. For an operation that reads, that is a
//!   transaction of its own, so that the reading does not happen in the writer.
//! - A store error rolls the transaction back, even after [`TxContext::commit_on_error`].
//! - A committed write always gets its audit lines, even if the caller has disconnected.
//! - [`Authority::run`] reports success only once the changes are durable and in force in this
//!   process. So a gate in the same process refuses a token as soon as its revocation has been
//!   answered. That includes the steps of a large revocation (`lineage/end.rs`).

use std::sync::Arc;
use std::time::Duration;

use super::context::{Effects, RequestOrigin, TxContext, TxMode};
use super::lineage::{self, Ended, Progress};
use super::{Authority, Error, Result, lease};
use crate::store::{Cursor, StoreError, Tx};

/// How long a change may take to come into force in this process.
const APPLY_TIMEOUT: Duration = Duration::from_secs(10);

/// An operation whose transaction succeeded.
struct Committed<T> {
    /// This is an error if the operation asked to commit in spite of a refusal.
    result: Result<T>,
    effects: Effects,
}

impl Authority {
    /// Runs `work` in a transaction. With [`TxMode::Reading`], `work` may be called twice.
    pub(super) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        mode: TxMode,
        origin: Option<Arc<RequestOrigin>>,
        work: impl Fn(&mut TxContext<'_, '_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let Committed { result, effects } = self.transact(mode, origin, work).await?;
        if effects.needs_steps() {
            while self.step_endings().await? {}
            // Another replica may have done the last step.
            let finished = self.transact(TxMode::Reading, None, move |ctx| {
                for id in &effects.endings {
                    lineage::result_of(ctx, id)?;
                }
                ctx.wait_for_change_log()
            });
            finished.await?.result?;
        }
        result
    }

    /// Does one step of an unfinished ending. Returns whether there was one.
    pub(super) async fn step_endings(self: &Arc<Self>) -> Result<bool> {
        // However many requests wait for endings, other writes wait for only one step.
        let _turn = self.ending_turn.lock().await;
        let this = self.clone();
        self.transact(TxMode::Reading, None, move |ctx| lineage::step(ctx, &this)).await?.result
    }

    /// Returns the result of an ending, once [`Self::run`] has returned for its operation.
    pub(super) async fn ended(self: &Arc<Self>, progress: Progress) -> Result<Ended> {
        match progress {
            Progress::Done(ended) => Ok(ended),
            Progress::Unfinished(id) => {
                self.run(TxMode::Reading, None, move |ctx| lineage::result_of(ctx, &id)).await
            }
        }
    }

    /// Commits `work`, and waits until its changes are in force in this process.
    async fn transact<T: Send + 'static>(
        self: &Arc<Self>,
        mode: TxMode,
        origin: Option<Arc<RequestOrigin>>,
        work: impl Fn(&mut TxContext<'_, '_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<Committed<T>> {
        let cursor_before = self.state.feed.cursor();
        let authority = self.clone();
        let job = Arc::new(move |tx: &mut Tx<'_>| authority.execute(tx, origin.as_deref(), &work));
        let committed = match mode {
            TxMode::Reading => match self.read(job.clone()).await {
                Err(Error::Store(StoreError::NeedsWrite)) => self.write(job).await?,
                read => read?,
            },
            TxMode::Writing => self.write(job).await?,
        };
        if let Some(cursor) = committed.effects.cursor {
            self.wait_until_applied(cursor, cursor_before).await?;
        }
        Ok(committed)
    }

    /// Waits until this process has applied the change log up to `target`. `before` is the cursor
    /// that it had before `target` was read. After a restore from backup, `before` can be past
    /// `target` in a log that no longer exists, so it does not count as having reached `target`.
    pub(super) async fn wait_until_applied(
        &self,
        target: Cursor,
        before: Option<Cursor>,
    ) -> Result<()> {
        tokio::time::timeout(APPLY_TIMEOUT, self.state.feed.wait_for(target, before))
            .await
            .map_err(|_| Error::Unavailable("the change log could not be read"))
    }

    /// The body of the transaction. An error from here makes the store roll back.
    fn execute<T>(
        &self,
        tx: &mut Tx<'_>,
        origin: Option<&RequestOrigin>,
        work: impl Fn(&mut TxContext<'_, '_>) -> Result<T>,
    ) -> Result<Committed<T>> {
        let rules = self.rules();
        let mut effects = Effects::default();
        let mut ctx = TxContext::new(tx, (self.state.clock)(), &rules, &self.keyring, &mut effects);
        ctx.origin = origin;
        ctx.applied = self.state.feed.cursor().map_or(0, |cursor| cursor.position);
        match lease::prepare(&mut ctx).and_then(|()| work(&mut ctx)) {
            Err(error) if !effects.commit_on_error || matches!(error, Error::Store(_)) => {
                Err(error)
            }
            result => Ok(Committed { result, effects }),
        }
    }

    async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        job: Arc<impl Fn(&mut Tx<'_>) -> Result<Committed<T>> + Send + Sync + 'static>,
    ) -> Result<Committed<T>> {
        let clock = self.state.clock.clone();
        let first_try = job.clone();
        let unless_expiry_is_due = move |tx: &mut Tx<'_>| {
            if lease::is_expiry_due(tx.backlog()?, clock()) {
                return Ok(None);
            }
            first_try(tx).map(Some)
        };
        let committed = match self.store.read(unless_expiry_is_due).await? {
            Some(committed) => committed,
            None => {
                let before = self.state.feed.cursor();
                let authority = self.clone();
                let expire = move |tx: &mut Tx<'_>| authority.execute(tx, None, |_| Ok(()));
                if let Some(cursor) = self.write(Arc::new(expire)).await?.effects.cursor {
                    self.wait_until_applied(cursor, before).await?;
                }
                self.store.read(move |tx| job(tx)).await?
            }
        };
        self.publish(&committed.effects);
        Ok(committed)
    }

    /// Writes in a task of its own, so that a caller who disconnects cannot keep a committed change
    /// out of the audit log.
    async fn write<T: Send + 'static>(
        self: &Arc<Self>,
        job: Arc<impl Fn(&mut Tx<'_>) -> Result<Committed<T>> + Send + Sync + 'static>,
    ) -> Result<Committed<T>> {
        let authority = self.clone();
        let task = tokio::spawn(async move {
            let committed = authority.store.write(move |tx| job(tx)).await?;
            authority.publish(&committed.effects);
            Ok(committed)
        });
        task.await.map_err(Error::broken)?
    }

    fn publish(&self, effects: &Effects) {
        for line in &effects.audit_lines {
            self.state.telemetry.audit.record_json(line);
        }
        if effects.cursor.is_some() {
            self.broadcaster.wake();
        }
    }
}
