//! `sys/auth/`, and the tuning of mounts.

use serde_json::{Map, Value, json};

use crate::authority::api::input::{Parameter, Ttl};
use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::login::mounts::{self, LOGIN_METHODS, Mount};
use crate::authority::token::Caller;
use crate::authority::{Error, Result, TxContext};

pub fn list(ctx: &mut TxContext<'_, '_>, _: &mut Caller, _: &Call) -> Result<Output> {
    let describe = |(name, mount): (String, Mount)| {
        let config =
            json!({"default_lease_ttl": mount.default_ttl, "max_lease_ttl": mount.max_ttl});
        (
            format!("{name}/"),
            json!({"type": mount.kind, "description": mount.description, "accessor": format!("auth_{name}"), "config": config}),
        )
    };
    Ok(Output::data_repeated(
        mounts::list_login_mounts(ctx)?.into_iter().map(describe).collect::<Map<_, _>>().into(),
    ))
}

/// Each method is always mounted under its own name, so enabling it there only tunes it.
pub fn enable(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let (name, kind, path) = (call.argument(0), call.input.required("type")?, path(call));
    call.input.ignore(&["local"]);
    require(
        LOGIN_METHODS.contains(&kind.as_str()),
        format!("the login methods are {}", LOGIN_METHODS.join(", ")),
    )?;
    let plain = name.len() <= 64
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'));
    require(plain, "a mount's name is lower-case letters, digits, `-` and `_`")?;
    let known = mounts::find(ctx, &path)?;
    // Sessions are leases under `auth/tokens/`.
    require(name == kind || (known.is_none() && name != "tokens"), "path is already in use")?;
    let mut mount = known.unwrap_or(Mount { kind, ..Mount::default() });
    let config: Map<String, Value> = call.input.or_default("config")?;
    adjust(&mut mount, call, |name| {
        Ok(config.get(name).filter(|value| !value.is_null()).cloned())
    })?;
    let batch = config
        .get("token_type")
        .and_then(Value::as_str)
        .is_some_and(|kind| kind.ends_with("batch"));
    let warning =
        batch.then(|| "a mount's `token_type` is ignored; set it on each role or user".into());
    mounts::write(ctx, &path, &mount).map(|()| Output::empty().with_warnings(warning))
}

pub fn disable(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    call.authority.providers.forget(&path(call));
    mounts::delete(ctx, &path(call)).map(|()| Output::empty())
}

pub fn read_tuning(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let (mount, effective) = (mount(ctx, call)?, mounts::lifetimes(ctx, &path(call))?);
    Ok(Output::data_repeated(json!({
        "default_lease_ttl": effective.default_ttl,
        "max_lease_ttl": effective.max_ttl,
        "description": mount.description,
        "force_no_cache": false,
        "token_type": "default-service",
    })))
}

pub fn tune(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let mut mount = mount(ctx, call)?;
    adjust(&mut mount, call, |name| call.input.get(name))?;
    mounts::write(ctx, &path(call), &mount).map(|()| Output::empty())
}

fn adjust(
    mount: &mut Mount,
    call: &Call,
    setting: impl Fn(&'static str) -> Result<Option<Value>>,
) -> Result<()> {
    for (name, field) in
        [("default_lease_ttl", &mut mount.default_ttl), ("max_lease_ttl", &mut mount.max_ttl)]
    {
        match setting(name)? {
            // Vault's Go client sends both, and leaves the one that is to stay empty.
            Some(value) if value == "" => {}
            Some(value) if value == "system" => *field = 0,
            Some(value) => {
                *field = Ttl::read(&value)
                    .map_err(|expected| Error::invalid(format!("`{name}` must be {expected}")))?
                    .0
            }
            None => {}
        }
    }
    call.input.set("description", &mut mount.description)
}

fn path(call: &Call) -> String {
    call.arguments.first().map_or_else(|| mounts::SECRETS.into(), |name| format!("auth/{name}"))
}

fn mount(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Mount> {
    mounts::find(ctx, &path(call))?.ok_or_else(|| Error::invalid("there is no such mount"))
}
