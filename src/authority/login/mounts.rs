//! Mounts: where a login method or the secrets engine lives, and its tuned lifetimes.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::batch;
use crate::authority::error::require;
use crate::authority::lease::lifetime::{self, Seconds};
use crate::authority::lease::{self};
use crate::authority::{Error, Result, TxContext, entries};
use crate::store::{LeaseFilter, Namespace};

pub const TOKEN: &str = "auth/token";
pub const SECRETS: &str = "jwt";
pub const LOGIN_METHODS: [&str; 3] = ["approle", "jwt", "userpass"];

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Mount {
    pub kind: String,
    pub description: String,
    /// 0 for the system's.
    pub default_ttl: Seconds,
    pub max_ttl: Seconds,
}

/// The kind of a mount that is always there.
pub fn built_in(path: &str) -> Option<&str> {
    let method =
        path.strip_prefix("auth/").filter(|name| *name == "token" || LOGIN_METHODS.contains(name));
    method.or((path == SECRETS).then_some(SECRETS))
}

pub fn find(ctx: &mut TxContext<'_, '_>, path: &str) -> Result<Option<Mount>> {
    let untuned = built_in(path).map(|kind| Mount { kind: kind.into(), ..Mount::default() });
    Ok(entries::get(ctx, Namespace::Mounts, path)?.or(untuned))
}

/// By name, without `auth/`.
pub fn list_login_mounts(
    ctx: &mut TxContext<'_, '_>,
) -> Result<std::collections::BTreeMap<String, Mount>> {
    let built_in = LOGIN_METHODS.into_iter().chain(["token"]);
    let untuned =
        built_in.map(|kind| (kind.to_owned(), Mount { kind: kind.into(), ..Mount::default() }));
    Ok(untuned.chain(entries::list(ctx, Namespace::Mounts, "auth/")?).collect())
}

/// A mount's lifetimes, which replace the system's even if they are longer.
pub fn lifetimes(ctx: &mut TxContext<'_, '_>, path: &str) -> Result<lifetime::Request> {
    let mount = find(ctx, path)?.unwrap_or_default();
    let or = |own: Seconds, system: std::time::Duration| {
        if own > 0 { own } else { system.as_secs() }
    };
    let max_ttl = or(mount.max_ttl, ctx.rules.max_lease_ttl);
    let default_ttl = or(mount.default_ttl, ctx.rules.default_lease_ttl).min(max_ttl);
    Ok(lifetime::Request { default_ttl, max_ttl, ..Default::default() })
}

pub fn write(ctx: &mut TxContext<'_, '_>, path: &str, mount: &Mount) -> Result<()> {
    require(
        mount.max_ttl == 0 || mount.default_ttl <= mount.max_ttl,
        "the default lease TTL is more than the maximum",
    )?;
    entries::put(ctx, Namespace::Mounts, path, mount)?;
    let details = json!({"mount": path, "default_lease_ttl": mount.default_ttl, "max_lease_ttl": mount.max_ttl});
    ctx.event("mount_written", details)
}

/// Ends its tokens and forgets its roles and users. A built-in one stays, empty.
pub fn delete(ctx: &mut TxContext<'_, '_>, path: &str) -> Result<()> {
    if path == TOKEN {
        return Err(Error::invalid("the token store can't be disabled"));
    }
    if find(ctx, path)?.is_none() {
        return Ok(());
    }
    lease::revoke_prefix(ctx, path)?;
    // The orphans that its logins made have other paths.
    lease::end(ctx, LeaseFilter::From(path), "revocation", json!({"mount": path}))?;
    if batch::last_expiry(ctx, path)?.is_some() {
        let id = format!("disabled-{}-{}", path.trim_start_matches("auth/"), ctx.now.micros());
        batch::revoke(
            ctx,
            path,
            &id,
            json!({"login_mount": path}),
            "the login method was disabled",
        )?;
    }
    ctx.tx.delete_entries(Namespace::Mounted, &format!("{path}/"))?;
    ctx.tx.delete_entry(Namespace::Mounts, path)?;
    ctx.event("mount_deleted", json!({"mount": path}))
}

/// Deletes a role's or a user's entry.
pub fn delete_role(ctx: &mut TxContext<'_, '_>, entry: &str) -> Result<()> {
    if ctx.tx.delete_entry(Namespace::Mounted, entry)? {
        ctx.event("role_deleted", json!({"role": entry}))
    } else {
        Ok(())
    }
}
