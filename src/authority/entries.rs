//! Reads and writes named values in the store, such as roles, users and keys.
//!
//! Each value is JSON, encrypted by the keyring. The encryption also authenticates the entry's
//! namespace and name, so a value that is copied to another name cannot be read.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Result, TxContext};
use crate::policy::time::Time;
use crate::store::Namespace;

/// How long the store keeps an entry.
#[derive(Clone, Copy)]
pub enum Retention<'a> {
    Forever,
    Until(Time),
    /// Until the lease with this handle ends.
    WithLease(&'a str),
}

/// Returns an entry's value, unless the entry is missing or has expired.
pub fn get<T: DeserializeOwned>(
    ctx: &mut TxContext<'_, '_>,
    namespace: Namespace,
    name: &str,
) -> Result<Option<T>> {
    let Some(sealed) = ctx.tx.entry(namespace, name, ctx.now)? else { return Ok(None) };
    ctx.keyring.open_json(&sealing_context(namespace, name), &sealed).map(Some)
}

/// Returns the entries whose names start with `prefix`. The names are returned without the prefix.
pub fn list<T: DeserializeOwned>(
    ctx: &mut TxContext<'_, '_>,
    namespace: Namespace,
    prefix: &str,
) -> Result<Vec<(String, T)>> {
    let mut entries = Vec::new();
    for (name, sealed) in ctx.tx.entries(namespace, prefix, ctx.now)? {
        let value = ctx.keyring.open_json(&sealing_context(namespace, &name), &sealed)?;
        entries.push((name[prefix.len()..].to_owned(), value));
    }
    Ok(entries)
}

/// Returns the names that [`list`] would, without decrypting the values.
pub fn names(
    ctx: &mut TxContext<'_, '_>,
    namespace: Namespace,
    prefix: &str,
) -> Result<Vec<String>> {
    let entries = ctx.tx.entries(namespace, prefix, ctx.now)?;
    Ok(entries.into_iter().map(|(name, _)| name[prefix.len()..].into()).collect())
}

/// Writes an entry that stays until it is deleted.
pub fn put(
    ctx: &mut TxContext<'_, '_>,
    namespace: Namespace,
    name: &str,
    value: &impl Serialize,
) -> Result<()> {
    put_until(ctx, namespace, name, value, Retention::Forever)
}

/// Writes an entry that the store removes when `retention` ends.
pub fn put_until(
    ctx: &mut TxContext<'_, '_>,
    namespace: Namespace,
    name: &str,
    value: &impl Serialize,
    retention: Retention<'_>,
) -> Result<()> {
    let sealed = ctx.keyring.seal_json(&sealing_context(namespace, name), value)?;
    let (expires_at, lease) = match retention {
        Retention::Forever => (None, None),
        Retention::Until(time) => (Some(time), None),
        Retention::WithLease(handle) => (None, Some(handle)),
    };
    Ok(ctx.tx.put_entry(namespace, name, &sealed, expires_at, lease)?)
}

fn sealing_context(namespace: Namespace, name: &str) -> String {
    format!("{}/{name}", namespace.name())
}
