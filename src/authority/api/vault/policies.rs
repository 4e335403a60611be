//! Serves `sys/policies/acl/`, its older form `sys/policy/`, and `sys/capabilities`.

use serde_json::json;

use super::tokens;
use crate::api_types::vault::policies::{Capabilities, Policy};
use crate::authority::acl::policies;
use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::token::{self, Caller};
use crate::authority::{Error, Result, TxContext};

const MAX_PATHS: usize = 1000;

pub fn exists(ctx: &mut TxContext<'_, '_>, _: &Caller, call: &Call) -> Result<bool> {
    Ok(policies::find(ctx, call.argument(0))?.is_some())
}

pub fn list(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let names = policies::names(ctx)?;
    if is_older_form(call) {
        return Ok(Output::data_repeated(json!({"keys": names, "policies": names})));
    }
    Output::keys(names)
}

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let name = call.argument(0);
    let text = policies::find(ctx, name)?.ok_or(Error::NotFound)?.text;
    if is_older_form(call) {
        return Ok(Output::data_repeated(json!({"name": name, "rules": text})));
    }
    Ok(Output::data(Policy { name: name.into(), policy: text }))
}

pub fn write(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let text = match call.input.text("rules")? {
        Some(text) => text,
        None => call.input.required("policy")?,
    };
    policies::write(ctx, call.argument(0), &text)?;
    Ok(Output::empty())
}

pub fn delete(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    policies::delete(ctx, call.argument(0))?;
    Ok(Output::empty())
}

pub fn capabilities(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let token = token::find_live(ctx, &call.input.required("token")?)?
        .ok_or_else(|| Error::invalid("invalid token"))?;
    capabilities_of(ctx, &token.data.policies, call)
}

pub fn capabilities_accessor(
    ctx: &mut TxContext<'_, '_>,
    _: &mut Caller,
    call: &Call,
) -> Result<Output> {
    let token = tokens::by_accessor(ctx, call)?;
    capabilities_of(ctx, &token.data.policies, call)
}

pub fn capabilities_self(
    ctx: &mut TxContext<'_, '_>,
    caller: &mut Caller,
    call: &Call,
) -> Result<Output> {
    capabilities_of(ctx, &caller.token.data.policies, call)
}

fn capabilities_of(
    ctx: &mut TxContext<'_, '_>,
    policy_names: &[String],
    call: &Call,
) -> Result<Output> {
    let input = &call.input;
    let paths: Vec<String> = input.get("paths")?.or(input.get("path")?).unwrap_or_default();
    require((1..=MAX_PATHS).contains(&paths.len()), "`paths` must name 1 to 1,000 paths")?;
    let acl = policies::acl_of(ctx, policy_names)?;
    let allowed_on = |path: &str| acl.names(path).into_iter().map(String::from).collect();
    let mut by_path = Capabilities::default();
    for path in &paths {
        by_path.0.insert(path.clone(), allowed_on(path));
    }
    if let [only_path] = paths.as_slice() {
        by_path.0.insert("capabilities".into(), allowed_on(only_path));
    }
    Ok(Output::data_repeated(by_path))
}

fn is_older_form(call: &Call) -> bool {
    !call.path.starts_with("sys/policies/")
}
