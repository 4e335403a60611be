//! Serves `cubbyhole/`, which is storage that only one token sees, and that ends with the token.

use serde_json::{Map, Value, json};

use crate::authority::api::{Call, Output};
use crate::authority::entries::{self, Retention};
use crate::authority::error::require;
use crate::authority::token::Caller;
use crate::authority::{Error, Result, TxContext};
use crate::store::Namespace;

/// How many entries one token may have.
const MAX_ENTRIES: usize = 1000;
/// How many bytes one token's entries may take in the store.
const MAX_BYTES: usize = 8 << 20;

pub fn exists(ctx: &mut TxContext<'_, '_>, caller: &Caller, call: &Call) -> Result<bool> {
    Ok(ctx.tx.entry(Namespace::Cubbyholes, &entry_name(caller, call)?, ctx.now)?.is_some())
}

pub fn read(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    let object = entries::get::<Value>(ctx, Namespace::Cubbyholes, &entry_name(caller, call)?)?;
    Ok(Output::data(object.ok_or(Error::NotFound)?))
}

/// Lists one level. The names of folders end in `/`.
pub fn list(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    let folder = format!("{}/", entry_name(caller, call)?.trim_end_matches('/'));
    let names = entries::names(ctx, Namespace::Cubbyholes, &folder)?;
    let first_segments = names.iter().filter_map(|name| name.split_inclusive('/').next());
    let mut keys: Vec<_> = first_segments.map(String::from).collect();
    keys.dedup();
    Output::keys(keys)
}

pub fn write(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    let name = entry_name(caller, call)?;
    let handle = &caller.token.row.handle;
    let object = serde_json::from_slice::<Map<String, Value>>(&call.body).unwrap_or_default();
    require(
        !call.argument(0).is_empty() && !object.is_empty(),
        "a cubbyhole entry needs a path, and a JSON object that is not empty",
    )?;
    let mut others = ctx.tx.entries(Namespace::Cubbyholes, &format!("{handle}/"), ctx.now)?;
    others.retain(|(other, _)| *other != name);
    let used_bytes: usize = others.iter().map(|(_, sealed)| sealed.len()).sum();
    require(
        others.len() < MAX_ENTRIES && used_bytes + call.body.len() <= MAX_BYTES,
        "the cubbyhole is at its limit of 1,000 entries or 8 MiB",
    )?;
    entries::put_until(ctx, Namespace::Cubbyholes, &name, &object, Retention::WithLease(handle))?;
    ctx.event("cubbyhole_written", json!({"path": call.path}))?;
    Ok(Output::empty())
}

pub fn delete(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    if ctx.tx.delete_entry(Namespace::Cubbyholes, &entry_name(caller, call)?)? {
        ctx.event("cubbyhole_deleted", json!({"path": call.path}))?;
    }
    Ok(Output::empty())
}

fn entry_name(caller: &Caller, call: &Call) -> Result<String> {
    require(!caller.token.is_batch(), "batch tokens have no cubbyhole")?;
    Ok(format!("{}/{}", caller.token.row.handle, call.argument(0)))
}
