//! Leases, and how they end. Service tokens, sessions and leased JWTs are all leases: rows in the
//! store with an expiry and, optionally, a parent.
//!
//! Invariants:
//! - Expiry and revocation both go through [`delete`], which deletes a lease together with all of
//!   its children. A revocation also ends what was derived from those leases (`lineage/`).
//! - No operation sees a lease that is due, or a descendant of one, because [`expire_due`] runs
//!   before every operation. The exception is `bailiff explain`, which opens the store read-only.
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
use super::lineage::{Ended, Ending, Tie};
use super::login::mounts;
use super::token::Token;
use super::{Error, Result, TxContext};
use crate::api_types::feed::Change;
use crate::config::MAX_LEEWAY;
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};

/// The number of random characters in the handle of a session or of a leased JWT.
pub const HANDLE_LENGTH: usize = 24;
/// Keeps each entry of the change log small.
const MAX_IDS_PER_CHANGE: usize = 1000;
/// How far ahead a replica's clock may be without a revocation being skipped. This is more than any
/// mistaken time zone.
const MAX_CLOCK_ERROR: Duration = Duration::from_hours(25);
const HOUR: i64 = 3600;

/// The leases that [`delete`] removed.
pub struct Deleted {
    pub kinds: Vec<LeaseKind>,
    /// The ids of those that other tokens may have been derived from.
    pub recorded: Vec<RevocationId>,
}

/// A lease's row, with its `data` column parsed. Changes to either reach the store only through
/// [`Lease::insert`] or [`Lease::save`].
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

/// Finds a lease by its id, which is its path, a slash and its handle.
pub fn find_by_id(ctx: &mut TxContext<'_, '_>, id: &str) -> Result<Option<LeaseRow>> {
    let Some((path, handle)) = id.rsplit_once('/') else { return Ok(None) };
    Ok(ctx.tx.lease(LeaseFilter::Handle(handle))?.filter(|lease| lease.path == path))
}

/// Ends the leases whose expiry has passed.
pub fn expire_due(ctx: &mut TxContext<'_, '_>) -> Result<()> {
    if ctx.tx.next_expiry()?.is_some_and(|next| next <= ctx.now) {
        let count = delete(ctx, LeaseFilter::DueBy(ctx.now))?.kinds.len();
        // The current request did not cause the expiry, so the event must not name that request.
        let origin = ctx.origin.take();
        ctx.event("leases_expired", json!({"count": count}))?;
        ctx.origin = origin;
    }
    Ok(())
}

/// Deletes the leases that match `filter` with their children, and tells the gates. What else was
/// derived from them lives on, so a revocation uses [`revoke`] or an [`Ending`].
pub fn delete(ctx: &mut TxContext<'_, '_>, filter: LeaseFilter<'_>) -> Result<Deleted> {
    let ended = ctx.tx.delete_leases(filter)?;
    let mut recorded = Vec::new();
    for chunk in ended.chunks(MAX_IDS_PER_CHANGE) {
        let handles: Vec<_> = chunk.iter().map(|lease| lease.handle.as_str()).collect();
        recorded.extend(ctx.tx.release_lineage(&handles, ctx.now)?);
    }

    let mut revocations = Vec::new();
    for lease in &ended {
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
    Ok(Deleted { kinds: ended.iter().map(|lease| lease.kind).collect(), recorded })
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
) -> Result<Ended> {
    let mut ending = Ending::new(reach);
    ending.leases(ctx, LeaseFilter::Handle(&lease.handle))?;
    ending.finish(ctx, revocation_details(lease, why)?)
}

/// Revokes the leases that match `filter`, and what was derived from them, orphans included.
pub fn revoke_all(
    ctx: &mut TxContext<'_, '_>,
    filter: LeaseFilter<'_>,
    details: Value,
) -> Result<Ended> {
    let mut ending = Ending::new(Tie::Orphan);
    ending.leases(ctx, filter)?;
    ending.finish(ctx, details)
}

/// Ends a token that has spent its last use. What the token got with that use lives on.
pub fn end_used_up(ctx: &mut TxContext<'_, '_>, lease: &LeaseRow) -> Result<()> {
    let count = delete(ctx, LeaseFilter::Handle(&lease.handle))?.kinds.len();
    // The last use may have been to revoke the token.
    if count > 0 {
        let mut details = revocation_details(lease, "its uses ran out")?;
        details["count"] = count.into();
        ctx.event("revocation", details)?;
    }
    Ok(())
}

/// Revokes the leases under `prefix`, which is either whole segments of a path or one whole lease
/// id. `why` becomes the reason of any warrant against batch tokens.
pub fn revoke_prefix(ctx: &mut TxContext<'_, '_>, prefix: &str, why: &str) -> Result<Ended> {
    let prefix = prefix.trim_matches('/');
    if let Some(lease) = find_by_id(ctx, prefix)? {
        revoke(ctx, &lease, "by prefix")?;
    }
    // In the token store, orphans have prefixes of their own. Elsewhere a prefix stands for a way
    // to log in, and an orphan comes from its creator's login.
    let is_token_store = is_under(prefix, mounts::TOKEN);
    let mut ending = Ending::new(if is_token_store { Tie::Derived } else { Tie::Orphan });
    ending.leases(ctx, LeaseFilter::Under(prefix))?;
    mounts::end_logins_under(ctx, &mut ending, prefix, why)?;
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
