//! What all leases have in common: how they end, by revocation or by expiry.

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

/// Keeps each entry of the change log small.
const PER_CHANGE: usize = 1000;

/// A lease, and its data as its kind has it.
pub struct Lease<T> {
    pub row: LeaseRow,
    pub data: T,
}

impl<T: Serialize + DeserializeOwned> Lease<T> {
    pub fn read(row: LeaseRow) -> Result<Self> {
        Ok(Self {
            data: serde_json::from_str(&row.data)
                .map_err(|_| Error::broken("a stored lease is damaged"))?,
            row,
        })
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

/// A lease of this kind that starts now, with nothing else set.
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

pub fn age(ctx: &TxContext<'_, '_>, lease: &LeaseRow) -> Seconds {
    u64::try_from(ctx.now.seconds() - lease.issued_at.seconds()).unwrap_or(0)
}

pub fn find_by_id(ctx: &mut TxContext<'_, '_>, id: &str) -> Result<Option<LeaseRow>> {
    let Some((path, handle)) = id.rsplit_once('/') else { return Ok(None) };
    Ok(ctx.tx.lease(LeaseFilter::One(handle))?.filter(|lease| lease.path == path))
}

/// Runs before every operation, so none ever meets a lease that is due, or a child of one.
pub fn expire_due(ctx: &mut TxContext<'_, '_>) -> Result<()> {
    if ctx.tx.next_expiry()?.is_some_and(|next| next <= ctx.now) {
        let origin = ctx.origin.take();
        end(ctx, LeaseFilter::DueBy(ctx.now), "leases_expired", json!({}))?;
        ctx.origin = origin;
    }
    Ok(())
}

/// Ends leases and all their descendants, and logs `event` if there were any. Returns how many.
pub fn end(
    ctx: &mut TxContext<'_, '_>,
    which: LeaseFilter<'_>,
    event: &str,
    mut details: Value,
) -> Result<usize> {
    let ended = ctx.tx.delete_leases(which)?;
    if ended.is_empty() {
        return ctx.wait_for_earlier_changes().map(|()| 0);
    }
    details["count"] = ended.len().into();
    ctx.event(event, details)?;
    let signed = ended.iter().filter_map(|lease| {
        Some((
            RevocationId::of_session(&format!("{}/{}", lease.path, lease.handle)),
            lease.signed_until?,
        ))
    });
    let horizon = ctx.now.minus(MAX_LEEWAY);
    add_revocations(ctx, signed.filter(|(_, until)| *until > horizon).collect())?;
    let tokens: Vec<_> = ended.iter().filter(|lease| lease.kind == LeaseKind::Token).collect();
    for some in tokens.chunks(PER_CHANGE) {
        ctx.log_change(&Change::Ended(some.iter().map(|lease| lease.handle.clone()).collect()))?;
    }
    Ok(ended.len())
}

pub fn revoke(ctx: &mut TxContext<'_, '_>, lease: &LeaseRow, why: &str) -> Result<()> {
    let details = json!({"lease": lease.id(), "kind": lease.kind.name(), "subject": lease.subject, "why": why});
    end(ctx, LeaseFilter::One(&lease.handle), "revocation", details).map(drop)
}

/// Whole segments of a path, or one whole lease id.
pub fn revoke_prefix(ctx: &mut TxContext<'_, '_>, prefix: &str) -> Result<()> {
    let prefix = prefix.trim_matches('/');
    if let Some(lease) = find_by_id(ctx, prefix)? {
        revoke(ctx, &lease, "by prefix")?;
    }
    end(ctx, LeaseFilter::Under(prefix), "revocation", json!({"prefix": prefix})).map(drop)
}

/// Puts ids on the revocation list, each until its time. Returns whether any was new.
///
/// One that seems long expired is listed too, and left to pruning: the clock may be ahead.
pub fn add_revocations(
    ctx: &mut TxContext<'_, '_>,
    entries: Vec<(RevocationId, Time)>,
) -> Result<bool> {
    let mut any = false;
    for some in entries.chunks(PER_CHANGE) {
        let new = ctx.tx.add_revocations(some)?;
        if !new.is_empty() {
            any = true;
            let new = new.into_iter().map(|(id, expires)| (id, expires.micros()));
            ctx.log_change(&Change::Revoked(new.collect()))?;
        }
    }
    Ok(any)
}
