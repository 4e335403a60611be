//! Serves `sys/auth/`, which mounts login methods, and the routes that tune a mount's lifetimes.

use serde_json::{Map, Value, json};

use crate::api_types::Seconds;
use crate::authority::api::{Call, Output, input};
use crate::authority::error::require;
use crate::authority::login::mounts::{self, LOGIN_METHODS, Mount};
use crate::authority::token::Caller;
use crate::authority::{Error, Result, TxContext};

const MAX_NAME_BYTES: usize = 64;

pub fn list(ctx: &mut TxContext<'_, '_>, _: &mut Caller, _: &Call) -> Result<Output> {
    let mut by_path = Map::new();
    for (name, mount) in mounts::list_login_mounts(ctx)? {
        let described = json!({
            "type": mount.kind,
            "description": mount.description,
            "accessor": format!("auth_{name}"),
            "config": {"default_lease_ttl": mount.default_ttl, "max_lease_ttl": mount.max_ttl},
        });
        by_path.insert(format!("{name}/"), described);
    }
    Ok(Output::data_repeated(by_path))
}

/// Each login method is always mounted under its own name, so enabling it there only tunes it.
pub fn enable(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let name = call.argument(0);
    let kind = call.input.required("type")?;
    call.input.ignore(&["local"]);
    require(
        LOGIN_METHODS.contains(&kind.as_str()),
        format!("the login methods are {}", LOGIN_METHODS.join(", ")),
    )?;
    require(is_valid_name(name), "a mount's name is lower-case letters, digits, `-` and `_`")?;
    let path = mount_path(call);
    let existing = mounts::find(ctx, &path)?;
    // The name `tokens` is taken, because sessions are leases under `auth/tokens/`.
    require(name == kind || (existing.is_none() && name != "tokens"), "path is already in use")?;

    let mut mount = existing.unwrap_or(Mount { kind, ..Mount::default() });
    let config: Map<String, Value> = call.input.or_default("config")?;
    update_mount(&mut mount, call, &config)?;
    mounts::write(ctx, &path, &mount)?;
    let token_type = config.get("token_type").and_then(Value::as_str);
    if token_type.is_some_and(|token_type| token_type.ends_with("batch")) {
        let warning = "a mount's `token_type` is ignored; set it on each role or user";
        return Ok(Output::empty().with_warnings([warning.into()]));
    }
    Ok(Output::empty())
}

pub fn disable(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let path = mount_path(call);
    call.authority.providers.forget(&path);
    mounts::delete(ctx, &path)?;
    Ok(Output::empty())
}

pub fn read_tuning(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let mount = read_mount(ctx, call)?;
    let effective = mounts::lifetimes(ctx, &mount_path(call))?;
    Ok(Output::data_repeated(json!({
        "default_lease_ttl": effective.default_ttl,
        "max_lease_ttl": effective.max_ttl,
        "description": mount.description,
        "force_no_cache": false,
        "token_type": "default-service",
    })))
}

pub fn tune(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let mut mount = read_mount(ctx, call)?;
    let mut lifetimes = Map::new();
    for name in ["default_lease_ttl", "max_lease_ttl"] {
        lifetimes.insert(name.into(), call.input.or_default(name)?);
    }
    update_mount(&mut mount, call, &lifetimes)?;
    mounts::write(ctx, &mount_path(call), &mount)?;
    Ok(Output::empty())
}

fn update_mount(mount: &mut Mount, call: &Call, lifetimes: &Map<String, Value>) -> Result<()> {
    let fields =
        [("default_lease_ttl", &mut mount.default_ttl), ("max_lease_ttl", &mut mount.max_ttl)];
    for (name, field) in fields {
        match lifetimes.get(name) {
            None | Some(Value::Null) => {}
            // Vault's Go client always sends both, and leaves empty the one that is not to change.
            Some(value) if value == "" => {}
            Some(value) if value == "system" => *field = 0,
            Some(value) => *field = input::read_as::<Seconds>(name, value)?.0,
        }
    }
    call.input.set("description", &mut mount.description)
}

fn is_valid_name(name: &str) -> bool {
    name.len() <= MAX_NAME_BYTES
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'))
}

/// A route without a mount's name is about the mount of leased JWTs.
fn mount_path(call: &Call) -> String {
    match call.arguments.first() {
        Some(name) => format!("auth/{name}"),
        None => mounts::SECRETS.into(),
    }
}

fn read_mount(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Mount> {
    mounts::find(ctx, &mount_path(call))?.ok_or_else(|| Error::invalid("there is no such mount"))
}
