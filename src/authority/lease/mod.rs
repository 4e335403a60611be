//! Leases, and how they end. Service tokens, sessions and leased JWTs are all leases: rows in the
//! store with an expiry and, optionally, a parent.
//!
//! Invariants:
//! - Expiry and revocation both use an [`Ending`], which deletes a lease and all of its children. A
//!   revocation also ends what was derived from those leases (`lineage/`).
//! - [`find`] returns no lease that is due, or that is below a due or deleted lease. Usually there
//!   is none, because [`prepare`] runs before every operation. But deleting many leases takes
//!   several transactions, and lists show them meanwhile. `bailiff explain` sees due leases too.
//! - Gates verify a JWT without asking the authority. So a row's `signed_until` is at least the
//!   `exp` of every access token signed under the lease. When the lease ends before then, its id
//!   goes on the revocation list until that time.
//! - Gates cache what they learn about service tokens. So the end of each one is written to the
//!   change log, in the transaction that deletes it.

pub mod claims;
pub mod leased_jwt;
pub mod lifetime;

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use self::lifetime::Seconds;
use super::lineage::{Ending, Progress, Search, Tie};
use super::login::mounts;
use super::token::Token;
use super::{Error, Result, TxContext};
use crate::api_types::feed::Change;
use crate::config::MAX_LEEWAY;
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::store::{Backlog, EndedLease, LeaseFilter, LeaseKind, LeaseRow};

/// The number of random characters in the handle of a session or of a leased JWT.
pub const HANDLE_LENGTH: usize = 24;
/// Keeps each entry of the change log small.
const MAX_IDS_PER_CHANGE: usize = 1000;
/// How far ahead a replica's clock may be without a revocation being skipped. This is more than any
/// mistaken time zone.
const MAX_CLOCK_ERROR: Duration = Duration::from_hours(25);
const HOUR: i64 = 3600;
/// How many ancestors of a lease are looked at while an ending is unfinished.
const MAX_CHECKED_ANCESTORS: usize = 100;

/// A lease's row, with its `data` column parsed. Changes to either reach the store only through
/// [`Lease::insert`] or [`Lease::save`].
#[derive(Clone)]
pub struct Lease<T> {
    pub row: LeaseRow,
    pub data: T,
}

impl<T: Serialize + DeserializeOwned> Lease<T> {
    pub fn read(row: LeaseRow) -> Result<Self> {
        let data = serde_json::from_str(&row.data)
            .map_err(|_| Error::broken("a stored lease is damaged"))?;
        Ok(Self { row, data })
    }

    pub fn insert(&mut self, ctx: &mut TxContext<'_, '_>) -> Result<()> {
        self.row.data = serde_json::to_string(&self.data).map_err(Error::broken)?;
        Ok(ctx.tx.add_lease(&self.row)?)
    }

    pub fn save(&mut self, ctx: &mut TxContext<'_, '_>) -> Result<()> {
        self.row.data = serde_json::to_string(&self.data).map_err(Error::broken)?;
        Ok(ctx.tx.update_lease(&self.row)?)
    }
}

/// Returns the row of a lease that starts now. It has no parent, no subject and no expiry.
pub fn new_row(ctx: &TxContext<'_, '_>, kind: LeaseKind, path: String, handle: String) -> LeaseRow {
    LeaseRow {
        handle,
        path,
        kind,
        parent: None,
        sealed_accessor: None,
        subject: None,
        origin: None,
        issued_at: ctx.now,
        expires_at: None,
        signed_until: None,
        data: String::new(),
    }
}

/// Returns the time since a lease was issued.
pub fn age(ctx: &TxContext<'_, '_>, lease: &LeaseRow) -> Seconds {
    u64::try_from(ctx.now.seconds() - lease.issued_at.seconds()).unwrap_or(0)
}

/// Returns the live lease that `filter` selects.
pub fn find(ctx: &mut TxContext<'_, '_>, filter: LeaseFilter<'_>) -> Result<Option<LeaseRow>> {
    let found = ctx.tx.lease(filter)?;
    if !ctx.has_backlog {
        return Ok(found);
    }
    let mut next = found.clone();
    for _ in 0..=MAX_CHECKED_ANCESTORS {
        let Some(lease) = next else { return Ok(None) };
        if lease.expires_at.is_some_and(|expires| expires <= ctx.now) {
            return Ok(None);
        }
        let Some(parent) = &lease.parent else { return Ok(found) };
        next = ctx.tx.lease(LeaseFilter::Handle(parent))?;
    }
    Err(Error::Unavailable("a token with so many ancestors must wait for a large revocation"))
}

/// Finds a lease by its id, which is its path, a slash and its handle.
pub fn find_by_id(ctx: &mut TxContext<'_, '_>, id: &str) -> Result<Option<LeaseRow>> {
    let Some((path, handle)) = id.rsplit_once('/') else { return Ok(None) };
    Ok(find(ctx, LeaseFilter::Handle(handle))?.filter(|lease| lease.path == path))
}

/// Whether leases must expire before an operation. While an ending is unfinished, that is left to
/// maintenance. Otherwise each operation would take a share of a large expiry.
pub fn is_expiry_due(backlog: Backlog, now: Time) -> bool {
    backlog.has_due_leases(now) && !backlog.has_endings
}

/// Runs before every operation, so that the operation finds only live leases.
pub fn prepare(ctx: &mut TxContext<'_, '_>) -> Result<()> {
    if ctx.tx.writing().is_ok() && is_expiry_due(ctx.tx.backlog()?, ctx.now) {
        expire(ctx)?;
    }
    let backlog = ctx.tx.backlog()?;
    ctx.has_backlog = backlog.has_endings || backlog.has_due_leases(ctx.now);
    Ok(())
}

/// Ends the leases whose expiry has passed.
pub fn expire(ctx: &mut TxContext<'_, '_>) -> Result<()> {
    let mut ending = Ending::of_leases_only();
    ending.leases(ctx, Search::DueBy(ctx.now));
    // The current request did not cause the expiry, so the event must not name that request.
    let origin = ctx.origin.take();
    ending.finish_as(ctx, "leases_expired", json!({}))?;
    ctx.origin = origin;
    Ok(())
}

/// Tells the gates about deleted leases.
pub fn announce(ctx: &mut TxContext<'_, '_>, ended: &[EndedLease]) -> Result<()> {
    let mut revocations = Vec::new();
    for lease in ended {
        if let Some(signed_until) = lease.signed_until
            && may_be_live(ctx, signed_until)
        {
            let lease_id = format!("{}/{}", lease.path, lease.handle);
            revocations.push((RevocationId::of_session(&lease_id), signed_until));
        }
    }
    add_revocations(ctx, revocations)?;

    let tokens: Vec<_> = ended.iter().filter(|lease| lease.kind == LeaseKind::Token).collect();
    for chunk in tokens.chunks(MAX_IDS_PER_CHANGE) {
        ctx.log_change(&Change::Ended(chunk.iter().map(|lease| lease.handle.clone()).collect()))?;
    }
    Ok(())
}

/// Revokes one lease and what was derived from it. As in Vault, a service token's orphans live on.
/// `why` goes into the event.
pub fn revoke(ctx: &mut TxContext<'_, '_>, lease: &LeaseRow, why: &str) -> Result<()> {
    let reach = match lease.kind {
        LeaseKind::Token => Tie::Derived,
        LeaseKind::Session | LeaseKind::Secret => Tie::Orphan,
    };
    revoke_reaching(ctx, lease, reach, why)?;
    Ok(())
}

/// Revokes one lease, and what is tied to it no more loosely than `reach`.
pub fn revoke_reaching(
    ctx: &mut TxContext<'_, '_>,
    lease: &LeaseRow,
    reach: Tie,
    why: &str,
) -> Result<Progress> {
    let mut ending = Ending::new(reach);
    ending.lease(ctx, &lease.handle)?;
    ending.finish(ctx, revocation_details(lease, why)?)
}

/// Revokes the leases that `search` finds, and what was derived from them, orphans included.
pub fn revoke_all(ctx: &mut TxContext<'_, '_>, search: Search, details: Value) -> Result<Progress> {
    let mut ending = Ending::new(Tie::Orphan);
    ending.leases(ctx, search);
    ending.finish(ctx, details)
}

/// Ends a token that has spent its last use. What the token got with that use lives on.
pub fn end_used_up(ctx: &mut TxContext<'_, '_>, lease: &LeaseRow) -> Result<()> {
    let mut ending = Ending::of_leases_only();
    ending.lease(ctx, &lease.handle)?;
    ending.finish_as(ctx, "revocation", revocation_details(lease, "its uses ran out")?)?;
    Ok(())
}

/// Revokes the leases under `prefix`, which is either whole segments of a path or one whole lease
/// id. `why` becomes the reason of any warrant against batch tokens.
pub fn revoke_prefix(ctx: &mut TxContext<'_, '_>, prefix: &str, why: &str) -> Result<Progress> {
    let prefix = prefix.trim_matches('/');
    if let Some(lease) = find_by_id(ctx, prefix)? {
        revoke(ctx, &lease, "by prefix")?;
    }
    // In the token store, orphans have prefixes of their own. Elsewhere a prefix stands for a way
    // to log in, and an orphan comes from its creator's login.
    let is_token_store = is_under(prefix, mounts::TOKEN);
    let mut ending = Ending::new(if is_token_store { Tie::Derived } else { Tie::Orphan });
    mounts::end_logins_under(ctx, &mut ending, prefix, why)?;
    ending.leases(ctx, Search::Below(prefix.into()));
    ending.leases(ctx, Search::At(prefix.into()));
    ending.finish(ctx, json!({"prefix": prefix}))
}

/// Whether `path` is `prefix`, or is below it.
pub fn is_under(path: &str, prefix: &str) -> bool {
    path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Whether a gate might still accept a JWT with this expiry, even if this replica's clock is ahead.
pub fn may_be_live(ctx: &TxContext<'_, '_>, expires: Time) -> bool {
    expires.plus(MAX_CLOCK_ERROR) > ctx.now
}

/// Puts each id on the revocation list until its time. Returns how many entries changed.
pub fn add_revocations(
    ctx: &mut TxContext<'_, '_>,
    mut entries: Vec<(RevocationId, Time)>,
) -> Result<usize> {
    // If this replica's clock is ahead, a live token seems long expired, and pruning would drop its
    // entry at once. The hour is rounded, so that repeating a revocation changes nothing.
    let next_hour = Time::from_seconds((ctx.now.seconds() / HOUR + 1) * HOUR);
    for (_, expires) in &mut entries {
        if expires.plus(MAX_LEEWAY) <= ctx.now {
            *expires = next_hour;
        }
    }
    let mut changed = 0;
    for chunk in entries.chunks(MAX_IDS_PER_CHANGE) {
        let new = ctx.tx.add_revocations(chunk)?;
        if !new.is_empty() {
            changed += new.len();
            let new = new.into_iter().map(|(id, expires)| (id, expires.micros()));
            ctx.log_change(&Change::Revoked(new.collect()))?;
        }
    }
    Ok(changed)
}

fn revocation_details(lease: &LeaseRow, why: &str) -> Result<Value> {
    let meta = match lease.kind {
        LeaseKind::Token => Token::read(lease.clone())?.logged_meta(),
        LeaseKind::Session | LeaseKind::Secret => Value::Null,
    };
    Ok(json!({
        "lease": lease.id(),
        "kind": lease.kind.name(),
        "subject": lease.subject,
        "meta": meta,
        "why": why,
    }))
}
