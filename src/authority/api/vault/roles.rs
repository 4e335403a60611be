//! What the routes of roles and users have in common. Each is stored under its own path.

use serde::Serialize;
use serde_json::{Value, json};

use crate::authority::acl::policies::{ROOT, tidy};
use crate::authority::api::input::Parameter;
use crate::authority::api::{Call, Input, Output};
use crate::authority::error::require;
use crate::authority::login::{Settings, mounts};
use crate::authority::token::{Caller, TokenType};
use crate::authority::{Error, Result, TxContext, entries};
use crate::store::Namespace;

pub fn list(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    Output::keys(entries::names(ctx, Namespace::Mounted, &call.path)?)
}

pub fn exists(ctx: &mut TxContext<'_, '_>, _: &Caller, call: &Call) -> Result<bool> {
    Ok(ctx.tx.entry(Namespace::Mounted, &call.path, ctx.now)?.is_some())
}

pub fn delete(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    mounts::delete_role(ctx, &call.path).map(|()| Output::empty())
}

/// The entry at the call's path.
pub fn stored<T: serde::de::DeserializeOwned>(
    ctx: &mut TxContext<'_, '_>,
    call: &Call,
) -> Result<T> {
    entries::get(ctx, Namespace::Mounted, &call.path)?.ok_or(Error::NotFound)
}

pub fn store(ctx: &mut TxContext<'_, '_>, call: &Call, role: &impl Serialize) -> Result<Output> {
    entries::put(ctx, Namespace::Mounted, &call.path, role)?;
    ctx.event("role_written", json!({"role": call.path})).map(|()| Output::empty())
}

/// Its fields, less those that are named, and with `policies`, which older clients read.
pub fn shown(role: &impl Serialize, hidden: &[&str]) -> Result<Value> {
    let mut fields = serde_json::to_value(role).map_err(Error::broken)?;
    if let Value::Object(fields) = &mut fields {
        fields.retain(|name, _| !hidden.contains(&name.as_str()));
        fields.extend(
            fields.get("token_policies").cloned().map(|policies| ("policies".into(), policies)),
        );
    }
    Ok(fields)
}

/// The older name of a parameter is read first, so that the newer one wins.
pub fn update_settings(settings: &mut Settings, input: &Input) -> Result<()> {
    let Settings {
        token_policies,
        token_ttl,
        token_max_ttl,
        token_period,
        token_num_uses,
        token_bound_cidrs,
        ..
    } = settings;
    ["policies", "token_policies"]
        .into_iter()
        .try_for_each(|name| input.set(name, token_policies))?;
    ["ttl", "token_ttl"].into_iter().try_for_each(|name| input.set_ttl(name, token_ttl))?;
    ["max_ttl", "token_max_ttl"]
        .into_iter()
        .try_for_each(|name| input.set_ttl(name, token_max_ttl))?;
    ["period", "token_period"]
        .into_iter()
        .try_for_each(|name| input.set_ttl(name, token_period))?;
    ["num_uses", "token_num_uses"]
        .into_iter()
        .try_for_each(|name| input.set(name, token_num_uses))?;
    ["bound_cidrs", "token_bound_cidrs"]
        .into_iter()
        .try_for_each(|name| input.set_cidrs(name, token_bound_cidrs))?;
    input.set_ttl("token_explicit_max_ttl", &mut settings.token_explicit_max_ttl)?;
    input.set("token_no_default_policy", &mut settings.token_no_default_policy)?;
    input.set("token_type", &mut settings.token_type)?;
    settings.token_policies = tidy(&settings.token_policies);
    require(settings.token_policies != [ROOT], "a login never grants `root`")?;
    require(
        settings.token_max_ttl == 0 || settings.token_ttl <= settings.token_max_ttl,
        "`token_ttl` is more than `token_max_ttl`",
    )?;
    let plain = settings.token_period == 0 && settings.token_num_uses == 0;
    require(
        plain || !settings.token_type.is_batch(None),
        "batch tokens cannot have a period or a use limit",
    )
}

impl Parameter for TokenType {
    fn read(value: &Value) -> Result<Self, &'static str> {
        serde_json::from_value(value.clone())
            .map_err(|_| "`service`, `batch`, `default`, `default-service` or `default-batch`")
    }
}
