//! Named values in the store, such as roles, users and keys. Each is JSON, encrypted by the keyring.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Result, TxContext};
use crate::policy::time::Time;
use crate::store::Namespace;

/// A sealed entry.
pub fn get<T: DeserializeOwned>(
    ctx: &mut TxContext<'_, '_>,
    namespace: Namespace,
    name: &str,
) -> Result<Option<T>> {
    let sealed = ctx.tx.entry(namespace, name, ctx.now)?;
    sealed.map(|sealed| ctx.keyring.open_json(&context(namespace, name), &sealed)).transpose()
}

/// The sealed entries whose names start with `prefix`, by the rest of their names.
pub fn list<T: DeserializeOwned>(
    ctx: &mut TxContext<'_, '_>,
    namespace: Namespace,
    prefix: &str,
) -> Result<Vec<(String, T)>> {
    let open = |(name, sealed): (String, String)| {
        Ok((
            name[prefix.len()..].to_owned(),
            ctx.keyring.open_json(&context(namespace, &name), &sealed)?,
        ))
    };
    ctx.tx.entries(namespace, prefix, ctx.now)?.into_iter().map(open).collect()
}

pub fn names(
    ctx: &mut TxContext<'_, '_>,
    namespace: Namespace,
    prefix: &str,
) -> Result<Vec<String>> {
    Ok(ctx
        .tx
        .entries(namespace, prefix, ctx.now)?
        .into_iter()
        .map(|(name, _)| name[prefix.len()..].into())
        .collect())
}

pub fn put(
    ctx: &mut TxContext<'_, '_>,
    namespace: Namespace,
    name: &str,
    value: &impl Serialize,
) -> Result<()> {
    put_until(ctx, namespace, name, value, Retention::Forever)
}

pub fn put_until(
    ctx: &mut TxContext<'_, '_>,
    namespace: Namespace,
    name: &str,
    value: &impl Serialize,
    keep: Retention<'_>,
) -> Result<()> {
    let sealed = ctx.keyring.seal_json(&context(namespace, name), value)?;
    let (expires_at, lease) = match keep {
        Retention::Forever => (None, None),
        Retention::Until(time) => (Some(time), None),
        Retention::WithLease(handle) => (None, Some(handle)),
    };
    Ok(ctx.tx.put_entry(namespace, name, &sealed, expires_at, lease)?)
}

/// How long an entry stays.
#[derive(Clone, Copy)]
pub enum Retention<'a> {
    Forever,
    Until(Time),
    WithLease(&'a str),
}

fn context(namespace: Namespace, name: &str) -> String {
    format!("{}/{name}", namespace.name())
}
