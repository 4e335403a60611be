//! Does the work of an ending within one transaction, a page at a time. `end.rs` has the
//! invariants.
//!
//! The tasks are a stack, so the walk goes down before it goes on, and few tasks wait at any time.

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::end::{Ended, MAX_COUNTED_LOGINS};
use super::task::{Matcher, Search, Task};
use super::{Tie, record};
use crate::authority::login::approle;
use crate::authority::token::Token;
use crate::authority::{Authority, Error, Result, TxContext, lease};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::store::{EndedLease, LeaseFilter, LeaseKind, LineageRow, Link};

/// The most rows that one statement reads or changes.
pub(super) const PAGE: usize = 1000;
/// How many tokens are asked for their descendants at once. If they have more than a page of
/// descendants, each half is asked again.
const SOURCES_PER_TASK: usize = PAGE / 4;
/// What running a task costs, counted in rows.
const TASK_COST: usize = 10;

/// What an ending keeps from one transaction to the next, apart from its tasks.
#[derive(Serialize, Deserialize)]
pub(super) struct State {
    /// The loosest tie that is followed. With `None`, only the children of leases end.
    pub reach: Option<Tie>,
    pub matcher: Option<Matcher>,
    pub ended: Ended,
}

pub(super) struct Walk<'a> {
    pub state: State,
    pub tasks: Vec<Task>,
    /// A [`Matcher`] needs this.
    pub authority: Option<&'a Authority>,
    /// The ending's id, once it goes on in steps.
    pub id: Option<&'a str>,
    /// The rows that were read or changed, and [`TASK_COST`] for each task.
    pub cost: usize,
    seen: HashSet<RevocationId>,
    /// Ended tokens that have no [`Task::Derived`] yet.
    sources: Vec<RevocationId>,
    /// The handles of deleted leases that have no child left, but are not released yet.
    childless: Vec<String>,
    /// What the gates have not been told yet.
    deleted: Vec<EndedLease>,
    to_list: Vec<(RevocationId, Time)>,
}

impl Walk<'_> {
    pub fn new(reach: Option<Tie>) -> Self {
        Self::resume(State { reach, matcher: None, ended: Ended::default() })
    }

    pub fn resume(state: State) -> Self {
        Self {
            state,
            tasks: Vec::new(),
            authority: None,
            id: None,
            cost: 0,
            seen: HashSet::default(),
            sources: Vec::new(),
            childless: Vec::new(),
            deleted: Vec::new(),
            to_list: Vec::new(),
        }
    }

    /// Runs tasks for as long as `may_go_on` accepts the cost so far, and tells the gates what has
    /// ended. Returns whether no task is left. Otherwise `tasks` holds all that remains to be done.
    pub fn run(
        &mut self,
        ctx: &mut TxContext<'_, '_>,
        may_go_on: impl Fn(usize) -> bool,
    ) -> Result<bool> {
        loop {
            if self.tasks.is_empty() || self.childless.len().max(self.sources.len()) >= PAGE {
                self.gather(ctx)?;
            }
            if !self.tasks.is_empty() && !may_go_on(self.cost) {
                self.follow_parents(ctx)?;
                self.gather(ctx)?;
                break;
            }
            let Some(task) = self.tasks.pop() else { break };
            self.cost += TASK_COST;
            self.run_task(ctx, task)?;
        }
        lease::announce(ctx, &std::mem::take(&mut self.deleted))?;
        self.state.ended.listed += lease::add_revocations(ctx, std::mem::take(&mut self.to_list))?;
        Ok(self.tasks.is_empty())
    }

    /// Ends recorded tokens.
    pub fn end_rows(&mut self, ctx: &mut TxContext<'_, '_>, rows: Vec<LineageRow>) -> Result<()> {
        let mut handles = Vec::new();
        for row in rows {
            if let Some(entry) = &row.entry {
                approle::revoke_secret_id(ctx, entry, row.id, row.expires_at)?;
            } else if let Some(expires) = row.expires_at
                && lease::may_be_live(ctx, expires)
            {
                self.to_list.push((row.id, expires));
            }
            match row.lease {
                // A lease is followed when it is released, so that its children go first.
                Some(handle) => handles.push(handle),
                None => self.follow(row.id),
            }
        }
        self.end_leases(ctx, handles)
    }

    /// Deletes leases. Another ending may have deleted them already, and have left their children.
    pub fn end_leases(&mut self, ctx: &mut TxContext<'_, '_>, handles: Vec<String>) -> Result<()> {
        if !handles.is_empty() {
            self.delete(ctx, LeaseFilter::Handles(&json!(handles).to_string()), handles.len())?;
            self.tasks.push(Task::Children(handles));
        }
        Ok(())
    }

    /// Arranges to end what was derived from a token that has ended.
    pub fn follow(&mut self, id: RevocationId) {
        if self.state.reach.is_some() && self.seen.insert(id) {
            self.sources.push(id);
        }
    }

    fn run_task(&mut self, ctx: &mut TxContext<'_, '_>, task: Task) -> Result<()> {
        match task {
            Task::Leases(search) => {
                let handles = self.delete(ctx, search.filter(), PAGE)?;
                if handles.len() == PAGE {
                    self.tasks.push(Task::Leases(search));
                }
                self.end_children(handles);
                Ok(())
            }
            Task::LeasesExceptGateTokens { search, spared } => {
                self.end_except_gate_tokens(ctx, search, spared)
            }
            Task::Children(parents) => {
                let list = json!(parents).to_string();
                let handles = self.delete(ctx, LeaseFilter::ChildrenOfAny(&list), PAGE)?;
                if handles.len() == PAGE {
                    self.tasks.push(Task::Children(parents));
                } else {
                    self.childless.extend(parents);
                }
                self.end_children(handles);
                Ok(())
            }
            Task::Derived(sources) => self.end_derived(ctx, sources),
            Task::DerivedPage { source, link, after } => {
                let rows = ctx.tx.derived_from(source, link, after, PAGE)?;
                self.turn_page(&rows, |after| Task::DerivedPage { source, link, after });
                self.end_rows(ctx, rows)
            }
            Task::Named { key, after } => {
                let rows = ctx.tx.lineage_named(&key, after, PAGE)?;
                self.turn_page(&rows, |after| Task::Named { key, after });
                self.end_matching(ctx, rows)
            }
            Task::LeasesFrom { source, after } => {
                let mut rows =
                    ctx.tx.derived_from(source, Link::Source(Tie::Derived), after, PAGE)?;
                self.turn_page(&rows, |after| Task::LeasesFrom { source, after });
                rows.retain(|row| row.lease.is_some() && !row.is_spared);
                self.end_matching(ctx, rows)
            }
        }
    }

    /// Counts a page of rows. If the page is full, adds the task for the next page.
    fn turn_page(&mut self, rows: &[LineageRow], next: impl FnOnce(Option<RevocationId>) -> Task) {
        self.cost += rows.len();
        if rows.len() == PAGE {
            self.tasks.push(next(rows.last().map(|last| last.id)));
        }
    }

    /// Returns the handles of the deleted leases.
    fn delete(
        &mut self,
        ctx: &mut TxContext<'_, '_>,
        filter: LeaseFilter<'_>,
        limit: usize,
    ) -> Result<Vec<String>> {
        let mut handles = Vec::new();
        for lease in ctx.tx.delete_leases(filter, limit)? {
            match lease.kind {
                LeaseKind::Session => self.state.ended.sessions += 1,
                LeaseKind::Token => self.state.ended.tokens += 1,
                LeaseKind::Secret => self.state.ended.leased_jwts += 1,
            }
            handles.push(lease.handle.clone());
            self.deleted.push(lease);
        }
        self.cost += handles.len();
        Ok(handles)
    }

    fn end_children(&mut self, parents: Vec<String>) {
        if !parents.is_empty() {
            self.tasks.push(Task::Children(parents));
        }
    }

    /// The search starts over for each page, so the page has room for the gate tokens that it has
    /// passed before.
    fn end_except_gate_tokens(
        &mut self,
        ctx: &mut TxContext<'_, '_>,
        search: Search,
        spared_before: usize,
    ) -> Result<()> {
        let limit = spared_before + PAGE;
        let rows = ctx.tx.some_leases(search.filter(), limit)?;
        let is_last_page = rows.len() < limit;
        self.cost += rows.len();
        let mut handles = Vec::new();
        let mut gate_tokens = Vec::new();
        for row in rows {
            let handle = row.handle.clone();
            let is_orphan = row.kind == LeaseKind::Token && row.parent.is_none();
            // A token that can't be read is of no use to a gate, and must not hold up the others.
            if is_orphan && Token::read(row).is_ok_and(|token| token.tie_as_orphan() == Tie::Login)
            {
                gate_tokens.push(handle);
            } else {
                handles.push(handle);
            }
        }
        if is_last_page {
            for creator in ctx.tx.sources_of_leases(&gate_tokens)? {
                self.follow(creator);
            }
        } else {
            self.tasks.push(Task::LeasesExceptGateTokens { search, spared: gate_tokens.len() });
        }
        self.end_leases(ctx, handles)
    }

    fn end_derived(
        &mut self,
        ctx: &mut TxContext<'_, '_>,
        mut sources: Vec<RevocationId>,
    ) -> Result<()> {
        let Some(reach) = self.state.reach else { return Ok(()) };
        let mut rows = ctx.tx.derived_from_any(&sources, reach, PAGE)?;
        self.cost += rows.len();
        // A token can be reached in more than one way. Without these marks, each step could walk
        // through all that the earlier steps have ended.
        if let Some(ending) = self.id
            && !rows.is_empty()
        {
            let followed: HashSet<_> = ctx.tx.followed(&sources, ending)?.into_iter().collect();
            if !followed.is_empty() {
                sources.retain(|source| !followed.contains(source));
                self.tasks.push(Task::Derived(sources));
                return Ok(());
            }
            if rows.len() < PAGE || sources.len() == 1 {
                ctx.tx.mark_followed(&sources, ending)?;
            }
        }
        if rows.len() < PAGE {
            rows.retain(|row| !self.seen.contains(&row.id));
            return self.end_rows(ctx, rows);
        }
        if let [source] = sources[..] {
            let ties = Tie::ALL.into_iter().filter(|&tie| tie <= reach);
            for link in ties.map(Link::Source).chain([Link::Actor]) {
                self.tasks.push(Task::DerivedPage { source, link, after: None });
            }
        } else {
            let half = sources.split_off(sources.len() / 2);
            self.tasks.extend([Task::Derived(sources), Task::Derived(half)]);
        }
        Ok(())
    }

    /// Ends those of `rows` that the matcher accepts, or all of them if there is no matcher.
    fn end_matching(&mut self, ctx: &mut TxContext<'_, '_>, rows: Vec<LineageRow>) -> Result<()> {
        let (warrant, is_for_outside) = match &self.state.matcher {
            Some(_) | None if rows.is_empty() => return Ok(()),
            Some(Matcher::AnyToken(warrant)) => (warrant, false),
            Some(Matcher::OutsideToken(warrant)) => (warrant, true),
            None => return self.end_rows(ctx, rows),
        };
        let (warrant, _) = warrant.parse().map_err(|problem| Error::Invalid(problem.cause))?;
        let authority =
            self.authority.ok_or_else(|| Error::broken("an ending has no authority"))?;
        let mut found = Vec::new();
        for row in rows {
            let Some(claims) = &row.claims else { continue };
            // A row that can't be read has the right name, and must not hold up the others.
            let differs = record::identity_of(authority, claims).is_ok_and(|identity| {
                (is_for_outside && identity.issuer == authority.startup.issuer)
                    || !warrant.predicate.matches_token(&identity)
            });
            if differs {
                // A session is filed only under its outside token's names, but has another issuer,
                // and may have another tenant.
                if !is_for_outside && row.source.is_none() && row.lease.is_none() {
                    self.tasks.push(Task::LeasesFrom { source: row.id, after: None });
                }
            } else if !row.is_spared {
                found.push(row);
            } else if row.lease.is_some() {
                self.state.ended.spared += 1;
            }
        }
        self.end_rows(ctx, found)
    }

    /// Releases the childless leases, and makes tasks for what was derived from the ended tokens.
    fn gather(&mut self, ctx: &mut TxContext<'_, '_>) -> Result<()> {
        if !self.childless.is_empty() {
            for id in ctx.tx.release_lineage(&std::mem::take(&mut self.childless), ctx.now)? {
                self.follow(id);
            }
        }
        let sources = std::mem::take(&mut self.sources);
        let logins = &mut self.state.ended.logins;
        if self.state.reach == Some(Tie::Orphan)
            && !sources.is_empty()
            && logins.values().sum::<usize>() < MAX_COUNTED_LOGINS
        {
            let mut counts = HashMap::default();
            for issuer in ctx.tx.login_issuers(&sources, MAX_COUNTED_LOGINS)? {
                *counts.entry(issuer).or_default() += 1;
            }
            logins.extend(counts);
        }
        let tasks = sources.chunks(SOURCES_PER_TASK).map(|chunk| Task::Derived(chunk.into()));
        self.tasks.extend(tasks);
        Ok(())
    }

    /// Follows the deleted leases that are not released yet. Before the next step, another ending
    /// may release them, and then their handles would not lead to their rows.
    fn follow_parents(&mut self, ctx: &mut TxContext<'_, '_>) -> Result<()> {
        let mut ids = Vec::new();
        for task in &self.tasks {
            if let Task::Children(parents) = task {
                ids.extend(ctx.tx.ids_of_leases(parents)?);
            }
        }
        for id in ids {
            self.follow(id);
        }
        Ok(())
    }
}
