//! Serves `sys/leases/`: looking up, listing, renewing and revoking leases.

use std::collections::BTreeSet;

use http::StatusCode;
use serde_json::Value;

use super::tokens::seconds_left;
use crate::api_types::Timestamp;
use crate::api_types::vault::Envelope;
use crate::api_types::vault::leases::LeaseInfo;
use crate::authority::acl::fold_name;
use crate::authority::api::access::AfterCommit;
use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::lease::{self, leased_jwt};
use crate::authority::token::{Caller, caller};
use crate::authority::{Error, Result, TxContext};
use crate::policy::time::Time;
use crate::store::{LeaseKind, LeaseRow};

pub fn look_up(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let lease = find_lease(ctx, call)?.ok_or_else(|| Error::invalid("invalid lease"))?;
    let data: Value = serde_json::from_str(&lease.data).map_err(Error::broken)?;
    Ok(Output::data(LeaseInfo {
        id: lease.id(),
        issue_time: lease.issued_at.into(),
        expire_time: lease.expires_at.map(Timestamp::from),
        last_renewal: data["last_renewal"].as_i64().map(|at| Time::from_micros(at).into()),
        renewable: lease.kind == LeaseKind::Secret || data["renewable"] == true,
        ttl: seconds_left(lease.expires_at, ctx.now),
        path: lease.path,
    }))
}

/// Lists one level. The names of folders end in `/`.
pub fn list(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    caller::refuse_untrusted_login(ctx, caller)?;
    let prefix = call.argument(0);
    let (handles, paths_below) = ctx.tx.lease_names(prefix)?;
    let mut names = BTreeSet::from_iter(handles);
    for path in &paths_below {
        if let Some(rest) = path.get(prefix.len()..)
            && let Some(folder) = rest.trim_start_matches('/').split('/').next()
        {
            names.insert(format!("{folder}/"));
        }
    }
    Output::keys(names.into_iter().collect())
}

pub fn renew(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let lease = find_lease(ctx, call)?.ok_or_else(|| Error::invalid("lease not found"))?;
    let lease_id = lease.id();
    let grant = leased_jwt::renew(ctx, &call.authority, lease, call.input.ttl("increment")?)?;
    let envelope =
        Envelope { lease_id, lease_duration: grant.ttl, renewable: true, ..Envelope::default() };
    Ok(Output::envelope(envelope).with_warnings(grant.warning))
}

pub fn revoke(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    match find_lease(ctx, call)? {
        Some(lease) => lease::revoke(ctx, &lease, "on request")?,
        None => ctx.wait_for_earlier_changes()?,
    }
    revoked(call)
}

pub fn revoke_prefix(
    ctx: &mut TxContext<'_, '_>,
    _: &mut Caller,
    call: &Call,
) -> Result<AfterCommit> {
    call.input.ignore(&["prefix"]);
    require(!call.argument(0).is_empty(), "the prefix is missing")?;
    let progress = lease::revoke_prefix(ctx, &fold_name(call.argument(0)), "revoked by prefix")?;
    let output = revoked(call)?;
    Ok(AfterCommit::new(move |authorized| async move {
        Ok(output.with_warnings(authorized.ended(progress).await?.warning()))
    }))
}

/// An id in the path wins over one in the body, because policies were checked against the path.
fn find_lease(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Option<LeaseRow>> {
    let in_body = call.input.text("lease_id")?;
    let id = match call.argument(0) {
        "" => in_body.as_deref().ok_or_else(|| Error::invalid("`lease_id` is missing"))?,
        in_path => in_path,
    };
    lease::find_by_id(ctx, id)
}

/// `sync: false` changes only the status. A revocation is always finished before the reply.
fn revoked(call: &Call) -> Result<Output> {
    let sync = call.input.get("sync")?.unwrap_or(true);
    let status = if sync { StatusCode::NO_CONTENT } else { StatusCode::ACCEPTED };
    Ok(Output::empty().with_status(status))
}
