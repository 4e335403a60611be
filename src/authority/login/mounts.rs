//! Mounts. A mount is the path of a login method or of the secrets engine, with its own default and
//! maximum lifetimes.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::batch;
use crate::authority::error::require;
use crate::authority::lease::lifetime::{self, Seconds};
use crate::authority::lineage::{Ending, Search};
use crate::authority::{Error, Result, TxContext, entries, lease};
use crate::store::Namespace;

/// The mount of the token store.
pub const TOKEN: &str = "auth/token";
/// The mount of leased JWTs.
pub const SECRETS: &str = "jwt";
/// Each login method has a built-in mount under its own name.
pub const LOGIN_METHODS: [&str; 3] = ["approle", "jwt", "userpass"];

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Mount {
    pub kind: String,
    pub description: String,
    /// For both lifetimes, 0 means the system's.
    pub default_ttl: Seconds,
    pub max_ttl: Seconds,
}

/// Returns the kind of the mount at `path`, if that mount always exists.
pub fn built_in(path: &str) -> Option<&str> {
    if path == SECRETS {
        return Some(SECRETS);
    }
    path.strip_prefix("auth/").filter(|name| *name == "token" || LOGIN_METHODS.contains(name))
}

pub fn find(ctx: &mut TxContext<'_, '_>, path: &str) -> Result<Option<Mount>> {
    let untuned = built_in(path).map(|kind| Mount { kind: kind.into(), ..Mount::default() });
    Ok(entries::get(ctx, Namespace::Mounts, path)?.or(untuned))
}

/// Returns the mounts under `auth/`, by their names without that prefix.
pub fn list_login_mounts(ctx: &mut TxContext<'_, '_>) -> Result<BTreeMap<String, Mount>> {
    let built_in = LOGIN_METHODS.into_iter().chain(["token"]);
    let untuned =
        built_in.map(|kind| (kind.to_owned(), Mount { kind: kind.into(), ..Mount::default() }));
    Ok(untuned.chain(entries::list(ctx, Namespace::Mounts, "auth/")?).collect())
}

/// Returns a mount's lifetimes. They replace the system's, even if they are longer.
pub fn lifetimes(ctx: &mut TxContext<'_, '_>, path: &str) -> Result<lifetime::Request> {
    let mount = find(ctx, path)?.unwrap_or_default();
    let or_system = |own: Seconds, system: Duration| {
        if own > 0 { own } else { system.as_secs() }
    };
    let max_ttl = or_system(mount.max_ttl, ctx.rules.max_lease_ttl);
    let default_ttl = or_system(mount.default_ttl, ctx.rules.default_lease_ttl).min(max_ttl);
    Ok(lifetime::Request { default_ttl, max_ttl, ..Default::default() })
}

pub fn write(ctx: &mut TxContext<'_, '_>, path: &str, mount: &Mount) -> Result<()> {
    require(
        mount.max_ttl == 0 || mount.default_ttl <= mount.max_ttl,
        "the default lease TTL is more than the maximum",
    )?;
    entries::put(ctx, Namespace::Mounts, path, mount)?;
    let details = json!({
        "mount": path,
        "default_lease_ttl": mount.default_ttl,
        "max_lease_ttl": mount.max_ttl,
    });
    ctx.event("mount_written", details)
}

/// Ends a mount's tokens, and deletes its roles and users. A built-in mount stays, but is empty.
pub fn delete(ctx: &mut TxContext<'_, '_>, path: &str) -> Result<()> {
    if path == TOKEN {
        return Err(Error::invalid("the token store can't be disabled"));
    }
    if find(ctx, path)?.is_none() {
        return ctx.wait_for_earlier_changes();
    }
    lease::revoke_prefix(ctx, path, "the login method was disabled")?;
    // That has left the gate tokens that were made with the mount's tokens.
    lease::revoke_all(ctx, Search::Origin(path.into()), json!({"mount": path}))?;
    ctx.tx.delete_entries(Namespace::Mounted, &format!("{path}/"))?;
    ctx.tx.delete_entry(Namespace::Mounts, path)?;
    ctx.event("mount_deleted", json!({"mount": path}))
}

/// Ends what came from the logins under `prefix`, but has no lease there: orphans and leased JWTs
/// with other paths, and batch tokens.
pub fn end_logins_under(
    ctx: &mut TxContext<'_, '_>,
    ending: &mut Ending<'_>,
    prefix: &str,
    why: &str,
) -> Result<()> {
    for name in list_login_mounts(ctx)?.keys() {
        let mount = format!("auth/{name}");
        if mount == TOKEN {
            continue;
        }
        let logins = format!("{mount}/login");
        let (search, claim) = if lease::is_under(&logins, prefix) {
            (Search::Origin(mount.clone()), ("login_mount", mount.as_str()))
        } else if let Some(subject) = prefix.strip_prefix(&format!("{logins}/"))
            && find(ctx, &mount)?.is_some_and(|mount| mount.kind == "userpass")
            && !subject.contains('/')
        {
            let search = Search::SubjectAtOrigin { subject: subject.into(), origin: mount.clone() };
            (search, ("path", prefix))
        } else {
            continue;
        };
        ending.leases_except_gate_tokens(ctx, search);
        if batch::last_expiry(ctx, &mount)?.is_some() {
            let id = format!("disabled-{name}-{}", ctx.now.micros());
            batch::revoke(ctx, ending, &mount, &id, claim, why)?;
        }
    }
    Ok(())
}

/// Deletes a role's or a user's entry.
pub fn delete_role(ctx: &mut TxContext<'_, '_>, entry: &str) -> Result<()> {
    if ctx.tx.delete_entry(Namespace::Mounted, entry)? {
        ctx.event("role_deleted", json!({"role": entry}))?;
    }
    Ok(())
}
