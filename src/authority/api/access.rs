//! Checks the caller of a protected route, and runs the route's handler only if the check passes.
//!
//! These invariants hold for every kind of [`ProtectedHandler`]:
//!
//! - No code of the handler runs before the caller's token and policies have been checked.
//! - Whatever a handler does with a [`TxContext`] happens in a transaction that checks the caller.
//!   So a change can't be committed after its caller was revoked. There are two exceptions:
//!   a [`ProtectedHandler::Listing`], which only reads, and [`Authorized::read`] after the last use
//!   of a token.
//! - The streams of events and of changes read their logs without a `TxContext`. Each checks its
//!   caller again at intervals.
//! - One request spends at most one use of a limited-use token.
//!
//! [`Authorized`] and [`Prechecked`] keep the authority private,
//! and forward only the operations that handlers need outside a transaction.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::output::Output;
use super::request::{ApiRequest, Call};
use crate::api_types::feed::{Report, ReportReply};
use crate::api_types::gates::Propagation;
use crate::authority::acl::Capability;
use crate::authority::context::TxMode;
use crate::authority::fleet::snapshots::Form;
use crate::authority::fleet::subscription::Subscription;
use crate::authority::lineage::{Ended, Progress};
use crate::authority::token::{Caller, batch, caller};
use crate::authority::{Error, Result, TxContext};
use crate::jwt::Verified;
use crate::state::State;
use crate::store::{Cursor, Log, LogEntry};

/// What the caller's policies must allow on the request's path.
#[derive(Clone, Copy)]
pub enum Permission {
    Needs(Capability),
    NeedsSudoAnd(Capability),
    /// `update` and `sudo`, for `revoke-orphan`. As in Vault, a caller without `sudo` gets a 400.
    UpdateAndSudoToOrphan,
    /// `create` if the object is new, and `update` if it exists.
    CreateNewOrUpdateExisting(Exists),
    /// `update`. If the object is new, `create` is enough too.
    UpdateOrCreateNew(Exists),
    /// Either `update` or `create`.
    UpdateOrCreate,
    /// `update`, or else rights elsewhere that already allow the same effect. A `deny` on the
    /// request's path wins over those.
    UpdateOr(HasEquivalent),
    /// Either `read` or `list`, on the collection or on what is in it.
    ReadOrList,
}

/// Says whether the object that the path names exists.
pub type Exists = fn(&mut TxContext<'_, '_>, &Caller, &Call) -> Result<bool>;

/// Says whether the caller has rights on another path that allow what the request asks for.
pub type HasEquivalent = fn(&TxContext<'_, '_>, &Caller, &Call) -> bool;

/// The handler of a route that needs a token.
#[derive(Clone, Copy)]
pub enum ProtectedHandler {
    /// Runs in the transaction that checks the caller.
    Atomic(fn(&mut TxContext<'_, '_>, &mut Caller, &Call) -> Result<Output>),
    /// Reads much and writes nothing, in a transaction after the one that checks the caller.
    /// Spending a token's use is a write, and must not bring the reading into the writer.
    Listing(fn(&mut TxContext<'_, '_>, &mut Caller, &Call) -> Result<Output>),
    /// Starts in the transaction that checks the caller, and goes on after the commit. This is for
    /// a handler that waits for gates, streams, or reads many pages.
    Staged(fn(&mut TxContext<'_, '_>, &mut Caller, &Call) -> Result<AfterCommit>),
    /// Does costly work before its transaction. The caller is checked before that work too, so a
    /// stranger can't make the authority do it.
    Slow(OnRefusal, fn(Prechecked) -> BoxFuture<'static, Result<Output>>),
}

/// What happens to a limited-use token that fails the first check of a [`ProtectedHandler::Slow`].
#[derive(Clone, Copy)]
pub enum OnRefusal {
    SpendUse,
    KeepUse,
}

/// The rest of a [`ProtectedHandler::Staged`]. It is dropped if the transaction does not commit.
pub struct AfterCommit(Box<dyn FnOnce(Authorized) -> BoxFuture<'static, Result<Output>> + Send>);

/// A request whose caller has passed the check and has spent a use on it.
pub struct Authorized {
    check: CallerCheck,
    /// Whether this request spent the token's last use, and so ended the token.
    ended_token: bool,
    /// Whether the request waited for the steps of an ending, which made changes of their own.
    needed_steps: bool,
}

/// A request whose caller has passed a first check, but has not yet spent a use on it.
pub struct Prechecked {
    check: CallerCheck,
}

/// A request, and the permission that its route declares.
pub struct CallerCheck {
    call: Arc<Call>,
    permission: Permission,
    /// How the route's transaction starts.
    mode: TxMode,
}

impl Permission {
    fn check(self, ctx: &mut TxContext<'_, '_>, caller: &Caller, call: &Call) -> Result<()> {
        let require = |capability| caller.authorize(&call.path, capability);
        match self {
            Self::Needs(capability) => require(capability),
            Self::NeedsSudoAnd(capability) => {
                require(capability)?;
                require(Capability::Sudo)
            }
            Self::UpdateAndSudoToOrphan => {
                require(Capability::Update)?;
                if !caller.has_sudo(&call.path) {
                    let message = "root or sudo privileges required to revoke and orphan";
                    return Err(Error::invalid(message));
                }
                Ok(())
            }
            Self::CreateNewOrUpdateExisting(exists) => {
                if exists(ctx, caller, call)? {
                    require(Capability::Update)
                } else {
                    require(Capability::Create)
                }
            }
            Self::UpdateOrCreateNew(exists) => {
                let update = require(Capability::Update);
                if update.is_err() && !exists(ctx, caller, call)? {
                    return require(Capability::Create);
                }
                update
            }
            Self::UpdateOrCreate => {
                require(Capability::Update).or_else(|_| require(Capability::Create))
            }
            Self::UpdateOr(has_equivalent) => {
                if !caller.acl.denies(&call.path) && has_equivalent(ctx, caller, call) {
                    return Ok(());
                }
                require(Capability::Update)
            }
            Self::ReadOrList => {
                let collection = call.path.trim_end_matches('/');
                let contents = format!("{collection}/");
                caller
                    .authorize(&contents, Capability::List)
                    .or_else(|_| caller.authorize(collection, Capability::Read))
                    .or_else(|_| caller.authorize(&contents, Capability::Read))
            }
        }
    }
}

impl CallerCheck {
    pub fn new(call: Arc<Call>, permission: Permission, mode: TxMode) -> Self {
        Self { call, permission, mode }
    }

    /// Runs the handler if the caller has the permission.
    pub async fn run(self, handler: ProtectedHandler) -> Result<Output> {
        match handler {
            ProtectedHandler::Atomic(handle) => self.spend_use_on(handle).await,
            ProtectedHandler::Listing(list) => {
                let caller = self.spend_use_on(|_, caller, _| Ok(caller.clone())).await?;
                let listed = self
                    .call
                    .run(TxMode::Reading, move |ctx, call| list(ctx, &mut caller.clone(), call));
                listed.await
            }
            ProtectedHandler::Staged(begin) => {
                let begun = self.spend_use_on(move |ctx, caller, call| {
                    let ended_token = caller.use_limited && caller.token.data.num_uses == 0;
                    Ok((begin(ctx, caller, call)?, ended_token, ctx.effects.needs_steps()))
                });
                let (AfterCommit(finish), ended_token, needed_steps) = begun.await?;
                finish(Authorized { check: self, ended_token, needed_steps }).await
            }
            ProtectedHandler::Slow(on_refusal, handle) => {
                let checked = self.without_spending_use(|_, _| Ok(())).await;
                match (checked, on_refusal) {
                    (Ok(()), _) => handle(Prechecked { check: self }).await,
                    (Err(refusal), OnRefusal::KeepUse) => Err(refusal),
                    (Err(refusal), OnRefusal::SpendUse) => {
                        self.spend_use_on(move |_, _, _| Err(refusal.clone())).await
                    }
                }
            }
        }
    }

    /// Checks the caller, spends one of the token's uses, and runs `work`, all in one transaction.
    async fn spend_use_on<T: Send + 'static>(
        &self,
        work: impl Fn(&mut TxContext<'_, '_>, &mut Caller, &Call) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let secret = self.call.token().ok_or_else(|| Error::denied("there is no token"))?;
        let issued_here = self.call.authority.keyring.may_have_issued(&secret);
        let is_batch = secret.starts_with(batch::PREFIX);
        if !issued_here && !is_batch && secret.contains('.') {
            return Err(Error::denied("the token is not one of this authority's"));
        }
        // Any other token is checked by a reader first, so strangers can't fill the writer's queue.
        let mode = if issued_here { self.mode } else { TxMode::Reading };
        let permission = self.permission;
        let done = self.call.run(mode, move |ctx, call| {
            caller::as_caller(ctx, &call.authority, &secret, |ctx, caller| {
                permission.check(ctx, caller, call)?;
                work(ctx, caller, call)
            })
        });
        done.await
    }

    /// Checks the caller and runs `work` in one transaction, and spends no use.
    async fn without_spending_use<T: Send + 'static>(
        &self,
        work: impl Fn(&mut TxContext<'_, '_>, &Call) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let secret = self.call.token().unwrap_or_default();
        let permission = self.permission;
        let done = self.call.run(TxMode::Reading, move |ctx, call| {
            let caller = caller::authenticate(ctx, &call.authority, &secret)?;
            permission.check(ctx, &caller, call)?;
            work(ctx, call)
        });
        done.await
    }
}

impl AfterCommit {
    pub fn new<F>(finish: impl FnOnce(Authorized) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Output>> + Send + 'static,
    {
        Self(Box::new(|authorized| Box::pin(finish(authorized))))
    }
}

impl Authorized {
    pub fn request(&self) -> &ApiRequest {
        &self.check.call
    }

    /// The state that a gate in this process decides by.
    pub fn state(&self) -> &State {
        &self.check.call.authority.state
    }

    /// Checks the caller again. An open stream calls this regularly, and ends if it fails.
    pub async fn recheck(&self) -> Result<()> {
        self.check.without_spending_use(|_, _| Ok(())).await
    }

    /// Runs `work` in a transaction that checks the caller again. It starts as a reader.
    pub async fn read<T: Send + 'static>(
        &self,
        work: impl Fn(&mut TxContext<'_, '_>, &Call) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        if self.ended_token {
            // There is no token left to check, and a token's last use is served in full.
            return self.check.call.run(TxMode::Reading, work).await;
        }
        self.check.without_spending_use(work).await
    }

    /// Reads a page of the security log for a stream, which must call [`Self::recheck`] regularly.
    ///
    /// An event is committed before its change is in force in this process, so the page waits for
    /// the change. Otherwise a reader could see a revocation, and then see the token still pass.
    pub async fn events_after(&self, position: i64, limit: i64) -> Result<Vec<LogEntry>> {
        let authority = &self.check.call.authority;
        let store = &authority.store;
        let events = store.read(move |tx| tx.since(Log::Events, position, limit)).await?;
        if !events.is_empty() {
            let before = authority.state.feed.cursor();
            let head = store.read(|tx| tx.head(Log::Changes)).await?;
            authority.wait_until_applied(head, before).await?;
        }
        Ok(events)
    }

    /// Follows the change log for a stream, which must call [`Self::recheck`] regularly.
    pub fn subscribe(&self, from: Option<Cursor>, form: Form) -> Subscription {
        self.check.call.authority.subscribe(from, form)
    }

    /// Returns what an ending that the request started has ended.
    pub async fn ended(&self, progress: Progress) -> Result<Ended> {
        self.check.call.authority.ended(progress).await
    }

    /// `change` is the last change of the request's own transaction.
    pub async fn wait_for_gates(
        &self,
        mut change: Cursor,
        timeout: Duration,
    ) -> Result<Propagation> {
        if self.needed_steps {
            change = self.state().feed.cursor().unwrap_or(change);
        }
        self.check.call.authority.wait_for_gates(change, timeout).await
    }

    /// Stores a gate's position and counts, in a batch with the reports of other gates.
    pub async fn store_report(&self, report: Report) -> Result<ReportReply> {
        self.check.call.authority.store_report(Arc::new(report)).await
    }
}

impl Prechecked {
    pub fn request(&self) -> &ApiRequest {
        &self.check.call
    }

    /// Verifies a JWT, which may need a fetch of its issuer's keys.
    pub async fn verify_to_revoke(&self, jwt: &str) -> Result<Arc<Verified>> {
        self.check.call.authority.verify_to_revoke(jwt).await
    }

    pub async fn hash_password(&self, password: String) -> Result<String> {
        self.check.call.authority.passwords.acquire().await?.hash(password).await
    }

    /// Runs `work` in a transaction that checks the caller again and spends the request's one use.
    pub async fn commit<T: Send + 'static>(
        self,
        work: impl Fn(&mut TxContext<'_, '_>, &mut Caller, &Call) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        self.check.spend_use_on(work).await
    }

    /// Works like [`Self::commit`] for `work` that starts an ending, and returns what has ended.
    pub async fn commit_ending(
        self,
        work: impl Fn(&mut TxContext<'_, '_>, &mut Caller, &Call) -> Result<Progress>
        + Send
        + Sync
        + 'static,
    ) -> Result<Ended> {
        let progress = self.check.spend_use_on(work).await?;
        self.check.call.authority.ended(progress).await
    }
}
