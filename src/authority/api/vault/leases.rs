//! `sys/leases/`, and the long-lived ones among them.

use std::collections::BTreeSet;

use http::StatusCode;
use serde_json::{Value, json};

use super::tokens::seconds_left;
use crate::authority::acl::fold_name;
use crate::authority::api::router::Verb;
use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::lease::{self, leased_jwt};
use crate::authority::token::{Caller, caller, long_lived};
use crate::authority::{Error, Result, TxContext};
use crate::policy::time::Time;
use crate::store::{LeaseKind, LeaseRow};

pub fn look_up(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let lease = named(ctx, call)?.ok_or_else(|| Error::invalid("invalid lease"))?;
    let data: Value = serde_json::from_str(&lease.data).map_err(Error::broken)?;
    Ok(Output::data(json!({
        "id": lease.id(),
        "path": lease.path,
        "issue_time": lease.issued_at,
        "expire_time": lease.expires_at,
        "last_renewal": data["last_renewal"].as_i64().map(Time::from_micros),
        "renewable": lease.kind == LeaseKind::Secret || data["renewable"] == true,
        "ttl": seconds_left(lease.expires_at, ctx.now),
    })))
}

/// One level, with folders ending in `/`.
pub fn list(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    caller::require_trust(ctx, caller)?;
    let prefix = call.argument(0);
    let (handles, below) = ctx.tx.lease_names(prefix)?;
    let folder = |path: &String| {
        Some(format!("{}/", path.get(prefix.len()..)?.trim_start_matches('/').split('/').next()?))
    };
    Output::keys(
        below
            .iter()
            .filter_map(folder)
            .chain(handles)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect(),
    )
}

pub fn renew(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let lease = named(ctx, call)?.ok_or_else(|| Error::invalid("lease not found"))?;
    let (id, increment) = (lease.id(), call.input.ttl("increment")?);
    let grant = leased_jwt::renew(ctx, &call.authority, lease, increment)?;
    Ok(Output::envelope(json!({"lease_id": id, "lease_duration": grant.ttl, "renewable": true}))
        .with_warnings(grant.warning))
}

pub fn revoke(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    match named(ctx, call)? {
        Some(lease) => lease::revoke(ctx, &lease, "on request")?,
        None => ctx.wait_for_earlier_changes()?,
    }
    done(call)
}

pub fn revoke_prefix(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    call.input.ignore(&["prefix"]);
    require(!call.argument(0).is_empty(), "the prefix is missing")?;
    lease::revoke_prefix(ctx, &fold_name(call.argument(0)))?;
    done(call)
}

pub fn long_lived(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    caller::require_trust(ctx, caller)?;
    let (fixed, lifetime) = (
        call.route.verb == Verb::Write,
        ctx.rules.login_lifetime.map(|lifetime| lifetime.as_secs()),
    );
    Ok(Output::data(
        json!({"holders": long_lived::find_long_lived(ctx, fixed)?, "fixed": fixed, "token_lifetime": lifetime}),
    ))
}

/// An id in the path wins, since that is what the caller's policy was checked against.
fn named(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Option<LeaseRow>> {
    let in_body = call.input.text("lease_id")?;
    let id = Some(call.argument(0)).filter(|id| !id.is_empty()).or(in_body.as_deref());
    lease::find_by_id(ctx, id.ok_or_else(|| Error::invalid("`lease_id` is missing"))?)
}

/// Revocation is always finished by now, even where the caller would not have waited.
fn done(call: &Call) -> Result<Output> {
    let sync = call.input.get("sync")?.unwrap_or(true);
    Ok(Output::empty().with_status(if sync {
        StatusCode::NO_CONTENT
    } else {
        StatusCode::ACCEPTED
    }))
}
