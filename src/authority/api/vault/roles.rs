//! What the routes of roles and of users have in common. Each role or user is stored under the path
//! of its route.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::authority::acl::policies::{ROOT, normalize};
use crate::authority::api::input::Parameter;
use crate::authority::api::{Call, Input, Output};
use crate::authority::error::require;
use crate::authority::login::{Settings, mounts};
use crate::authority::token::{Caller, TokenType};
use crate::authority::{Error, Result, TxContext, entries};
use crate::config::authority::tenant;
use crate::store::Namespace;

pub fn list(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    Output::keys(entries::names(ctx, Namespace::Mounted, &call.path)?)
}

pub fn exists(ctx: &mut TxContext<'_, '_>, _: &Caller, call: &Call) -> Result<bool> {
    Ok(ctx.tx.entry(Namespace::Mounted, &call.path, ctx.now)?.is_some())
}

pub fn delete(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    mounts::delete_role(ctx, &call.path)?;
    Ok(Output::empty())
}

/// Reads the entry at the request's path.
pub(super) fn load<T: DeserializeOwned>(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<T> {
    entries::get(ctx, Namespace::Mounted, &call.path)?.ok_or(Error::NotFound)
}

/// Writes the entry at the request's path.
pub(super) fn store(
    ctx: &mut TxContext<'_, '_>,
    call: &Call,
    role: &impl Serialize,
) -> Result<Output> {
    entries::put(ctx, Namespace::Mounted, &call.path, role)?;
    ctx.event("role_written", json!({"role": call.path}))?;
    Ok(Output::empty())
}

/// A role's fields without the `hidden` ones. Older clients read `token_policies` as `policies`.
pub(super) fn visible_fields(role: &impl Serialize, hidden: &[&str]) -> Result<Value> {
    let mut value = serde_json::to_value(role).map_err(Error::broken)?;
    if let Value::Object(fields) = &mut value {
        fields.retain(|name, _| !hidden.contains(&name.as_str()));
        if let Some(policies) = fields.get("token_policies").cloned() {
            fields.insert("policies".into(), policies);
        }
    }
    Ok(value)
}

/// Updates the settings of the tokens that a login makes.
pub(super) fn update_settings(settings: &mut Settings, input: &Input) -> Result<()> {
    // Each older name is read first, so that the newer name wins.
    input.set("policies", &mut settings.token_policies)?;
    input.set("token_policies", &mut settings.token_policies)?;
    input.set_ttl("ttl", &mut settings.token_ttl)?;
    input.set_ttl("token_ttl", &mut settings.token_ttl)?;
    input.set_ttl("max_ttl", &mut settings.token_max_ttl)?;
    input.set_ttl("token_max_ttl", &mut settings.token_max_ttl)?;
    input.set_ttl("period", &mut settings.token_period)?;
    input.set_ttl("token_period", &mut settings.token_period)?;
    input.set("num_uses", &mut settings.token_num_uses)?;
    input.set("token_num_uses", &mut settings.token_num_uses)?;
    input.set_cidrs("bound_cidrs", &mut settings.token_bound_cidrs)?;
    input.set_cidrs("token_bound_cidrs", &mut settings.token_bound_cidrs)?;
    input.set_ttl("token_explicit_max_ttl", &mut settings.token_explicit_max_ttl)?;
    input.set("token_no_default_policy", &mut settings.token_no_default_policy)?;
    input.set("token_type", &mut settings.token_type)?;
    match input.get::<String>("tenant")?.as_deref() {
        None => {}
        Some("") => settings.tenant = None,
        Some(name) => settings.tenant = Some(tenant(name).map_err(Error::invalid)?),
    }

    settings.token_policies = normalize(&settings.token_policies);
    require(settings.token_policies != [ROOT], "a login never grants `root`")?;
    require(
        settings.token_max_ttl == 0 || settings.token_ttl <= settings.token_max_ttl,
        "`token_ttl` is more than `token_max_ttl`",
    )?;
    let suits_batch = settings.token_period == 0 && settings.token_num_uses == 0;
    require(
        suits_batch || !settings.token_type.is_batch(None),
        "batch tokens cannot have a period or a use limit",
    )
}

impl Parameter for TokenType {
    fn read(value: &Value) -> Result<Self, &'static str> {
        serde_json::from_value(value.clone())
            .map_err(|_| "`service`, `batch`, `default`, `default-service` or `default-batch`")
    }
}
