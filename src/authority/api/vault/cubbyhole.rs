//! `cubbyhole/`: storage that only one token sees, and that ends with it.

use serde_json::{Map, Value, json};

use crate::authority::api::{Call, Output};
use crate::authority::entries::{self, Retention};
use crate::authority::error::require;
use crate::authority::token::Caller;
use crate::authority::{Error, Result, TxContext};
use crate::store::Namespace;

/// For one token: entries, and their bytes as stored.
const MAX_ENTRIES: usize = 1000;
const MAX_BYTES: usize = 8 << 20;

pub fn exists(ctx: &mut TxContext<'_, '_>, caller: &Caller, call: &Call) -> Result<bool> {
    Ok(ctx.tx.entry(Namespace::Cubbyholes, &entry(caller, call)?, ctx.now)?.is_some())
}

pub fn read(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    entries::get(ctx, Namespace::Cubbyholes, &entry(caller, call)?)?
        .map(Output::data)
        .ok_or(Error::NotFound)
}

/// One level, with folders ending in `/`.
pub fn list(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    let folder = format!("{}/", entry(caller, call)?.trim_end_matches('/'));
    let names = entries::names(ctx, Namespace::Cubbyholes, &folder)?;
    let mut keys: Vec<_> = names
        .iter()
        .filter_map(|name| name.split_inclusive('/').next())
        .map(String::from)
        .collect();
    keys.dedup();
    Output::keys(keys)
}

pub fn write(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    let (name, handle) = (entry(caller, call)?, &caller.token.row.handle);
    let object = serde_json::from_slice::<Map<String, Value>>(&call.body).unwrap_or_default();
    require(
        !call.argument(0).is_empty() && !object.is_empty(),
        "a cubbyhole entry needs a path, and a JSON object that is not empty",
    )?;
    let others = ctx.tx.entries(Namespace::Cubbyholes, &format!("{handle}/"), ctx.now)?;
    let sizes: Vec<_> =
        others.iter().filter(|(other, _)| *other != name).map(|(_, sealed)| sealed.len()).collect();
    let fits =
        sizes.len() < MAX_ENTRIES && sizes.iter().sum::<usize>() + call.body.len() <= MAX_BYTES;
    require(fits, "the cubbyhole is at its limit of 1,000 entries or 8 MiB")?;
    entries::put_until(ctx, Namespace::Cubbyholes, &name, &object, Retention::WithLease(handle))?;
    ctx.event("cubbyhole_written", json!({"path": call.path})).map(|()| Output::empty())
}

pub fn delete(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    if ctx.tx.delete_entry(Namespace::Cubbyholes, &entry(caller, call)?)? {
        ctx.event("cubbyhole_deleted", json!({"path": call.path}))?;
    }
    Ok(Output::empty())
}

fn entry(caller: &Caller, call: &Call) -> Result<String> {
    require(!caller.token.is_batch(), "batch tokens have no cubbyhole")?;
    Ok(format!("{}/{}", caller.token.row.handle, call.argument(0)))
}
