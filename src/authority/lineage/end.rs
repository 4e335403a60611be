//! Ends tokens together with everything that was derived from them.
//!
//! An [`Ending`] is given its first tokens, and then looks up all of their recorded
//! descendants. A lease is deleted, and any other token goes on the revocation list. Gates of every
//! release understand both.

use std::collections::BTreeSet;

use foldhash::HashSet;
use serde_json::{Value, json};

use super::Tie;
use super::record::{self, Name};
use crate::authority::error::require;
use crate::authority::login::approle;
use crate::authority::token::Token;
use crate::authority::{Authority, Error, Result, TxContext, lease};
use crate::policy::identity::Identity;
use crate::policy::revocation::RevocationId;
use crate::policy::warrant::Predicate;
use crate::store::{LeaseFilter, LeaseKind, LineageRow};

/// How many handles go into one statement.
const CHUNK: usize = 1000;
/// Counting stops here, because a login service may have opened millions of sessions.
const MAX_COUNTED_LOGINS: usize = 1000;
const MAX_NAMED_ISSUERS: usize = 10;

/// What an [`Ending`] has done, and has left undone.
#[derive(Debug, Default)]
pub struct Ended {
    pub sessions: usize,
    pub tokens: usize,
    pub leased_jwts: usize,
    /// Access tokens, batch tokens and outside tokens that were put on the revocation list.
    pub listed: usize,
    /// Matching tokens that were skipped, because warrants don't apply to them either.
    pub spared: usize,
    /// For each login that the ended tokens issued and that lives on, the token that issued it.
    login_issuers: Vec<RevocationId>,
}

/// One revocation in progress. Nothing below the first tokens ends until [`Ending::finish`].
#[must_use]
pub struct Ending {
    /// The loosest tie that is followed.
    reach: Tie,
    seen: HashSet<RevocationId>,
    /// The tokens whose descendants have not been looked up yet.
    pending: Vec<RevocationId>,
    ended: Ended,
}

impl Ended {
    pub fn leases(&self) -> usize {
        self.sessions + self.tokens + self.leased_jwts
    }

    /// Tells an operator about the logins that live on.
    pub fn warning(&self) -> Option<String> {
        let count = match self.login_issuers.len() {
            0 => return None,
            MAX_COUNTED_LOGINS.. => format!("{MAX_COUNTED_LOGINS} or more"),
            count => count.to_string(),
        };
        let issuers: BTreeSet<_> = self.login_issuers.iter().map(ToString::to_string).collect();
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

impl Ending {
    pub fn new(reach: Tie) -> Self {
        Self { reach, seen: HashSet::default(), pending: Vec::new(), ended: Ended::default() }
    }

    /// Ends the leases that match `filter`, and their children.
    pub fn leases(&mut self, ctx: &mut TxContext<'_, '_>, filter: LeaseFilter<'_>) -> Result<()> {
        let deleted = lease::delete(ctx, filter)?;
        for kind in deleted.kinds {
            match kind {
                LeaseKind::Session => self.ended.sessions += 1,
                LeaseKind::Token => self.ended.tokens += 1,
                LeaseKind::Secret => self.ended.leased_jwts += 1,
            }
        }
        for id in deleted.recorded {
            self.follow(id);
        }
        Ok(())
    }

    /// Works like [`Self::leases`], but leaves the orphans that gates use. Their creators count as
    /// ended, so the warning names them.
    pub fn leases_except_gate_tokens(
        &mut self,
        ctx: &mut TxContext<'_, '_>,
        filter: LeaseFilter<'_>,
    ) -> Result<()> {
        let mut handles = Vec::new();
        for row in ctx.tx.leases(filter, "", i64::MAX)? {
            let handle = row.handle.clone();
            let is_orphan = row.kind == LeaseKind::Token && row.parent.is_none();
            if !is_orphan || Token::read(row)?.tie_as_orphan() != Tie::Login {
                handles.push(handle);
            } else if let Some(creator) = ctx.tx.source_of_lease(&handle)? {
                self.follow(creator);
            }
        }
        self.end_handles(ctx, &handles)
    }

    /// Ends the token with this id if it is recorded, and in any case what was made from it.
    pub fn token(&mut self, ctx: &mut TxContext<'_, '_>, id: RevocationId) -> Result<()> {
        self.follow(id);
        let row = ctx.tx.lineage(id)?;
        self.end_rows(ctx, row.into_iter().collect())
    }

    /// Ends what was made from the service token that had this accessor. Returns whether such a
    /// token is recorded.
    pub fn accessor(&mut self, ctx: &mut TxContext<'_, '_>, accessor: &str) -> Result<bool> {
        let rows = ctx.tx.lineage_named(&ctx.keyring.seal_accessor(accessor)?)?;
        let is_recorded = !rows.is_empty();
        self.end_rows(ctx, rows)?;
        Ok(is_recorded)
    }

    /// Ends what was made from the batch tokens of a mount whose claim `name` is `value`.
    pub fn batch_logins(
        &mut self,
        ctx: &mut TxContext<'_, '_>,
        mount: &str,
        name: &str,
        value: &str,
    ) -> Result<()> {
        let mut found = Vec::new();
        for row in ctx.tx.lineage_named(&record::mount_key(mount))? {
            let claims = row.claims.as_deref().unwrap_or_default();
            if serde_json::from_str::<Value>(claims).map_err(Error::broken)?[name] == value {
                found.push(row);
            }
        }
        self.end_rows(ctx, found)
    }

    /// Ends the recorded tokens that are filed under one of `names`, and that `matches` accepts.
    pub fn named(
        &mut self,
        ctx: &mut TxContext<'_, '_>,
        authority: &Authority,
        names: &[Name<'_>],
        matches: impl Fn(&Identity) -> bool,
    ) -> Result<()> {
        for name in names {
            let mut found = Vec::new();
            for row in ctx.tx.lineage_named(&name.key(ctx))? {
                let Some(claims) = &row.claims else { continue };
                // A row that can't be read has the right name, and must not hold up the others.
                let differs = |claims: &str| {
                    record::identity_of(authority, claims).is_ok_and(|identity| !matches(&identity))
                };
                if differs(claims) {
                    // A session is filed only under its outside token's names, but has another
                    // issuer, and may have another tenant.
                    if row.source.is_none() && row.lease.is_none() {
                        let derived = ctx.tx.leases_from(row.id)?.into_iter();
                        found.extend(derived.filter(|child| {
                            !child.is_spared
                                && child.claims.as_deref().is_some_and(|claims| !differs(claims))
                        }));
                    }
                } else if !row.is_spared {
                    found.push(row);
                } else if row.lease.is_some() {
                    self.ended.spared += 1;
                }
            }
            self.end_rows(ctx, found)?;
        }
        Ok(())
    }

    /// Ends everything that was derived. If anything ended, records a `revocation` with `details`.
    pub fn finish(mut self, ctx: &mut TxContext<'_, '_>, mut details: Value) -> Result<Ended> {
        while !self.pending.is_empty() {
            let mut sources = std::mem::take(&mut self.pending);
            let derived = ctx.tx.descendants(&sources, self.reach)?;
            self.seen.extend(derived.iter().map(|row| row.id));
            sources.extend(derived.iter().map(|row| row.id));
            if self.reach == Tie::Orphan {
                let issuers = ctx.tx.login_issuers(&sources, MAX_COUNTED_LOGINS as i64)?;
                self.ended.login_issuers.extend(issuers);
            }
            self.end_rows(ctx, derived)?;
        }
        let ended = self.ended;
        if ended.leases() > 0 || ended.listed > 0 {
            details["count"] = ended.leases().into();
            details["listed"] = json!((ended.listed > 0).then_some(ended.listed));
            ctx.event("revocation", details)?;
        }
        // An earlier revocation of the same tokens may be committed, but not yet in force.
        if ctx.effects.cursor.is_none() {
            ctx.wait_for_earlier_changes()?;
        }
        Ok(ended)
    }

    fn end_rows(&mut self, ctx: &mut TxContext<'_, '_>, rows: Vec<LineageRow>) -> Result<()> {
        let mut handles = Vec::new();
        let mut revocations = Vec::new();
        for row in rows {
            self.follow(row.id);
            handles.extend(row.lease);
            match &row.entry {
                Some(entry) => approle::revoke_secret_id(ctx, entry, row.id, row.expires_at)?,
                None => revocations.extend(row.expires_at.map(|expires| (row.id, expires))),
            }
        }
        self.end_handles(ctx, &handles)?;
        revocations.retain(|&(_, expires)| lease::may_be_live(ctx, expires));
        self.ended.listed += lease::add_revocations(ctx, revocations)?;
        Ok(())
    }

    fn end_handles(&mut self, ctx: &mut TxContext<'_, '_>, handles: &[String]) -> Result<()> {
        for chunk in handles.chunks(CHUNK) {
            self.leases(ctx, LeaseFilter::Handles(&json!(chunk).to_string()))?;
        }
        Ok(())
    }

    fn follow(&mut self, id: RevocationId) {
        if self.seen.insert(id) {
            self.pending.push(id);
        }
    }
}

/// Ends the recorded outside tokens that are filed under one of `names` and match `predicate`, and
/// everything that was derived from them.
pub fn end_outside_tokens(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    names: &[Name<'_>],
    predicate: &Predicate,
    why: &str,
) -> Result<Ended> {
    let mut ending = Ending::new(Tie::Orphan);
    ending.named(ctx, authority, names, |identity| {
        identity.issuer != authority.startup.issuer && predicate.matches_token(identity)
    })?;
    ending.finish(ctx, json!({"why": why}))
}

/// Frees the id of a token that has ended, for a new token with the same secret. That is refused
/// while descendants live, because the new token would take the old one's place as their source.
pub fn free_id(ctx: &mut TxContext<'_, '_>, id: RevocationId) -> Result<()> {
    let descendants = ctx.tx.descendants(&[id], Tie::Login)?;
    let is_live = |row: &LineageRow| {
        row.lease.is_some() || row.entry.is_some() || row.expires_at > Some(ctx.now)
    };
    require(
        !descendants.iter().any(is_live),
        "this ID belonged to a token whose descendants are still live",
    )?;
    Ok(ctx.tx.delete_lineage(id)?)
}
