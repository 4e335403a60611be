//! Leases, and how they end. Service tokens, sessions and leased JWTs are all leases: rows in the
//! store with an expiry and, optionally, a parent.
//!
//! Invariants:
//! - Expiry and revocation both go through [`end`], which deletes a lease together with all of its
//!   descendants.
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

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use self::lifetime::Seconds;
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
        // The current request did not cause the expiry, so the event must not name that request.
        let origin = ctx.origin.take();
        end(ctx, LeaseFilter::DueBy(ctx.now), "leases_expired", json!({}))?;
        ctx.origin = origin;
    }
    Ok(())
}

/// Ends the leases that match `filter`, and all of their descendants. If there were any, records
/// `event` with `details`. Returns how many leases ended.
pub fn end(
    ctx: &mut TxContext<'_, '_>,
    filter: LeaseFilter<'_>,
    event: &str,
    mut details: Value,
) -> Result<usize> {
    let ended = ctx.tx.delete_leases(filter)?;
    if ended.is_empty() {
        ctx.wait_for_earlier_changes()?;
        return Ok(0);
    }
    details["count"] = ended.len().into();
    ctx.event(event, details)?;

    // A gate may accept a JWT for up to `MAX_LEEWAY` after its `exp`.
    let horizon = ctx.now.minus(MAX_LEEWAY);
    let mut revocations = Vec::new();
    for lease in &ended {
        if let Some(signed_until) = lease.signed_until
            && signed_until > horizon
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
    Ok(ended.len())
}

/// Revokes one lease and its descendants. `why` goes into the event.
pub fn revoke(ctx: &mut TxContext<'_, '_>, lease: &LeaseRow, why: &str) -> Result<()> {
    let details = json!({
        "lease": lease.id(),
        "kind": lease.kind.name(),
        "subject": lease.subject,
        "why": why,
    });
    end(ctx, LeaseFilter::Handle(&lease.handle), "revocation", details)?;
    Ok(())
}

/// Revokes the leases under `prefix`, which is either whole segments of a path or one whole lease
/// id.
pub fn revoke_prefix(ctx: &mut TxContext<'_, '_>, prefix: &str) -> Result<()> {
    let prefix = prefix.trim_matches('/');
    if let Some(lease) = find_by_id(ctx, prefix)? {
        revoke(ctx, &lease, "by prefix")?;
    }
    end(ctx, LeaseFilter::Under(prefix), "revocation", json!({"prefix": prefix}))?;
    Ok(())
}

/// Puts each id on the revocation list until its time. Returns whether any id was new.
///
/// An id that seems to have expired long ago is listed too, because this replica's clock may be
/// ahead. Pruning removes it later.
pub fn add_revocations(
    ctx: &mut TxContext<'_, '_>,
    entries: Vec<(RevocationId, Time)>,
) -> Result<bool> {
    let mut any_new = false;
    for chunk in entries.chunks(MAX_IDS_PER_CHANGE) {
        let new = ctx.tx.add_revocations(chunk)?;
        if !new.is_empty() {
            any_new = true;
            let new = new.into_iter().map(|(id, expires)| (id, expires.micros()));
            ctx.log_change(&Change::Revoked(new.collect()))?;
        }
    }
    Ok(any_new)
}
