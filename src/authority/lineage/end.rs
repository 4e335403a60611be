//! Ends tokens together with everything that was derived from them.
//!
//! An [`Ending`] is given its first tokens, and [`Ending::finish`] works its way down from them. A
//! lease is deleted, and any other token goes on the revocation list. Gates of every release
//! understand both.
//!
//! Nearly every ending is done within its operation's transaction. A large one would hold up the
//! store's only writer, so it stores the rest of its work, and goes on in *steps*. Each step is a
//! transaction of its own. `walk.rs` does the work, and `steps.rs` stores and resumes it.
//!
//! Invariants:
//! - Each transaction commits the tokens that it ended together with the tasks that remain. So a
//!   crash loses nothing, and every replica's maintenance carries on with any ending.
//! - A token's descendants are looked up only once the token has ended. Until then it may make
//!   more tokens, and those are found too. A search for leases is repeated until it finds none, so
//!   it also finds the leases that were made meanwhile.
//! - A lease below a deleted parent is already refused at the authority (`lease::find`).
//! - An operation whose ending needs steps is answered only when no ending is left in the store.
//!   So is an operation that may have found nothing only because another ending came first, such
//!   as a retry (`TxContext::wait_for_endings`).
//! - An ending that starts from a live lease or from recorded tokens waits for no other ending. A
//!   row keeps its lease's handle until the lease's children are deleted, so this ending finds what
//!   another has left, and ends that itself.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::record::{self, Name};
use super::task::{Matcher, Search, Task};
use super::walk::{PAGE, Walk};
use super::{Tie, steps};
use crate::authority::error::require;
use crate::authority::{Authority, Error, Result, TxContext};
use crate::policy::revocation::RevocationId;

/// Counting stops here, because a login service may have opened millions of sessions.
pub(super) const MAX_COUNTED_LOGINS: usize = 1000;
const MAX_NAMED_ISSUERS: usize = 10;

/// What an [`Ending`] has done, and has left undone.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ended {
    pub sessions: usize,
    pub tokens: usize,
    pub leased_jwts: usize,
    /// Access tokens, batch tokens and outside tokens that were put on the revocation list.
    pub listed: usize,
    /// Matching tokens that were skipped, because warrants don't apply to them either.
    pub spared: usize,
    /// How many logins live on, by the ended token that issued them.
    pub(super) logins: HashMap<RevocationId, usize>,
}

/// How far an ending got in its operation's transaction. `Authority::ended` gives its result.
pub enum Progress {
    Done(Ended),
    /// The ending with this id goes on in steps.
    Unfinished(String),
}

/// The events that an ending records when it is done. Each gets the `count` of ended leases.
#[derive(Serialize, Deserialize)]
pub(super) struct Report {
    /// This event is recorded only if anything ended.
    pub event: (String, Value),
    pub follow_up: Option<(String, Value)>,
}

/// One revocation or expiry in progress.
#[must_use]
pub struct Ending<'a> {
    walk: Walk<'a>,
    follow_up: Option<(String, Value)>,
}

impl Ended {
    pub fn leases(&self) -> usize {
        self.sessions + self.tokens + self.leased_jwts
    }

    /// Tells an operator about the logins that live on.
    pub fn warning(&self) -> Option<String> {
        let count = match self.logins.values().sum() {
            0 => return None,
            MAX_COUNTED_LOGINS.. => format!("{MAX_COUNTED_LOGINS} or more"),
            count => count.to_string(),
        };
        let issuers: BTreeSet<_> = self.logins.keys().map(ToString::to_string).collect();
        let more = if issuers.len() > MAX_NAMED_ISSUERS { ", and more after those" } else { "" };
        let named: Vec<_> = issuers.into_iter().take(MAX_NAMED_ISSUERS).collect();
        Some(format!(
            "what was issued for others still works: {count} (sessions from /tokens, secret ids \
             or gate tokens); to end those too, run `bailiff revoke --with-logins --expires 1h \
             --revocation-id` with {}{more}",
            named.join(", ")
        ))
    }
}

impl Report {
    pub fn record(self, ctx: &mut TxContext<'_, '_>, ended: &Ended) -> Result<()> {
        if ended.leases() > 0 || ended.listed > 0 {
            let (name, mut details) = self.event;
            details["count"] = ended.leases().into();
            details["listed"] = json!((ended.listed > 0).then_some(ended.listed));
            ctx.event(&name, details)?;
        }
        if let Some((name, mut details)) = self.follow_up {
            details["count"] = ended.leases().into();
            ctx.event(&name, details)?;
        }
        Ok(())
    }
}

impl<'a> Ending<'a> {
    /// Starts a revocation. `reach` is the loosest tie that it follows.
    pub fn new(reach: Tie) -> Self {
        Self { walk: Walk::new(Some(reach)), follow_up: None }
    }

    /// Starts an ending of leases and their children. What else was derived from them lives on.
    pub fn of_leases_only() -> Self {
        Self { walk: Walk::new(None), follow_up: None }
    }

    /// Starts a revocation of the recorded tokens that are filed under one of `names`, and that
    /// `matcher` accepts.
    pub fn of_matching(
        ctx: &TxContext<'_, '_>,
        authority: &'a Authority,
        names: &[Name<'_>],
        matcher: Matcher,
    ) -> Self {
        let mut ending = Self::new(Tie::Orphan);
        ending.walk.authority = Some(authority);
        ending.walk.state.matcher = Some(matcher);
        for name in names {
            ending.walk.tasks.push(Task::Named { key: name.key(ctx), after: None });
        }
        ending
    }

    /// Ends the lease with this handle.
    pub fn lease(&mut self, ctx: &mut TxContext<'_, '_>, handle: &str) -> Result<()> {
        self.walk.end_leases(ctx, vec![handle.into()])
    }

    /// Ends the leases that `search` finds.
    pub fn leases(&mut self, ctx: &mut TxContext<'_, '_>, search: Search) {
        self.search(ctx, Task::Leases(search));
    }

    /// Works like [`Self::leases`], but leaves the orphans that gates use. Their creators count as
    /// ended, so the warning names them.
    pub fn leases_except_gate_tokens(&mut self, ctx: &mut TxContext<'_, '_>, search: Search) {
        self.search(ctx, Task::LeasesExceptGateTokens { search, spared: 0 });
    }

    /// Ends the token with this id if it is recorded, and in any case what was made from it.
    pub fn token(&mut self, ctx: &mut TxContext<'_, '_>, id: RevocationId) -> Result<()> {
        match ctx.tx.lineage(id)? {
            Some(row) => self.walk.end_rows(ctx, vec![row])?,
            None => self.walk.follow(id),
        }
        Ok(())
    }

    /// Ends what was made from the service token that had this accessor. Returns whether such a
    /// token is recorded.
    pub fn accessor(&mut self, ctx: &mut TxContext<'_, '_>, accessor: &str) -> Result<bool> {
        let rows = ctx.tx.lineage_named(&ctx.keyring.seal_accessor(accessor)?, None, 1)?;
        let is_recorded = !rows.is_empty();
        self.walk.end_rows(ctx, rows)?;
        Ok(is_recorded)
    }

    /// Ends what was made from the batch tokens that have this login mount, or this path.
    pub fn batch_logins(&mut self, mount_or_path: &str) {
        self.walk.tasks.push(Task::Named { key: record::batch_key(mount_or_path), after: None });
    }

    /// Has this event recorded once the ending is done, even if nothing ended.
    pub fn then_record(&mut self, event: &str, details: Value) {
        self.follow_up = Some((event.into(), details));
    }

    /// Ends everything that was derived. If anything ended, records a `revocation` with `details`.
    pub fn finish(self, ctx: &mut TxContext<'_, '_>, details: Value) -> Result<Progress> {
        let progress = self.finish_as(ctx, "revocation", details.clone())?;
        if let Progress::Unfinished(id) = &progress {
            ctx.event("revocation_started", details)?;
            ctx.effects.endings.push(id.clone());
        }
        // An earlier revocation of the same tokens may be committed, but not yet in force.
        if ctx.effects.cursor.is_none() {
            ctx.wait_for_change_log()?;
        }
        Ok(progress)
    }

    /// Works like [`Self::finish`], but records `event`, and does not delay the operation's answer.
    pub fn finish_as(
        self,
        ctx: &mut TxContext<'_, '_>,
        event: &str,
        details: Value,
    ) -> Result<Progress> {
        let Self { mut walk, follow_up } = self;
        let report = Report { event: (event.into(), details), follow_up };
        if walk.run(ctx, |cost| cost < PAGE)? {
            report.record(ctx, &walk.state.ended)?;
            return Ok(Progress::Done(walk.state.ended));
        }
        steps::start(ctx, walk, report).map(Progress::Unfinished)
    }

    fn search(&mut self, ctx: &mut TxContext<'_, '_>, task: Task) {
        // A search can't find a lease that another ending has deleted, but is not done with.
        if self.walk.state.reach.is_some() {
            ctx.wait_for_endings();
        }
        self.walk.tasks.push(task);
    }
}

/// Frees the id of a token that has ended, for a new token with the same secret. That is refused
/// while descendants live, because the new token would take the old one's place as their source.
pub fn free_id(ctx: &mut TxContext<'_, '_>, id: RevocationId) -> Result<()> {
    const IN_USE: &str = "this ID belonged to a token whose descendants are still live";
    // An ending's tasks may name the id, and would take the new token for the old one.
    if ctx.tx.backlog()?.has_endings {
        return Err(Error::Unavailable("an ID can't be chosen during a large revocation"));
    }
    let mut sources = vec![id];
    let mut unread = PAGE;
    while !sources.is_empty() {
        let derived = ctx.tx.derived_from_any(&sources, Tie::Login, unread)?;
        // Ended descendants are soon pruned, so this many of them are kept for a live one.
        require(derived.len() < unread, IN_USE)?;
        unread -= derived.len();
        sources.clear();
        for row in derived {
            let is_live = row.lease.is_some() || row.entry.is_some();
            require(!is_live && row.expires_at <= Some(ctx.now), IN_USE)?;
            sources.push(row.id);
        }
    }
    Ok(ctx.tx.delete_lineage(id)?)
}
