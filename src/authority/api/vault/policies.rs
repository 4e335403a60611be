//! `sys/policies/acl/`, the older `sys/policy/`, and `sys/capabilities`.

use serde_json::json;

use super::tokens;
use crate::authority::acl::policies;
use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::token::{self, Caller};
use crate::authority::{Error, Result, TxContext};

pub fn exists(ctx: &mut TxContext<'_, '_>, _: &Caller, call: &Call) -> Result<bool> {
    Ok(policies::find(ctx, call.argument(0))?.is_some())
}

pub fn list(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let names = policies::names(ctx)?;
    if is_older(call) {
        Ok(Output::data_repeated(json!({"keys": names, "policies": names})))
    } else {
        Output::keys(names)
    }
}

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let (name, text) =
        (call.argument(0), policies::find(ctx, call.argument(0))?.ok_or(Error::NotFound)?.text);
    Ok(match is_older(call) {
        true => Output::data_repeated(json!({"name": name, "rules": text})),
        false => Output::data(json!({"name": name, "policy": text})),
    })
}

pub fn write(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let text = call.input.text("rules")?.map_or_else(|| call.input.required("policy"), Ok)?;
    policies::write(ctx, call.argument(0), &text).map(|()| Output::empty())
}

pub fn delete(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    policies::delete(ctx, call.argument(0)).map(|()| Output::empty())
}

pub fn capabilities(
    ctx: &mut TxContext<'_, '_>,
    caller: &mut Caller,
    call: &Call,
) -> Result<Output> {
    let policies = match call.path.as_str() {
        "sys/capabilities-self" => caller.token.data.policies.clone(),
        "sys/capabilities-accessor" => tokens::by_accessor(ctx, call)?.data.policies,
        _ => {
            token::find_live(ctx, &call.input.required("token")?)?
                .ok_or_else(|| Error::invalid("invalid token"))?
                .data
                .policies
        }
    };
    let paths: Vec<String> =
        call.input.get("paths")?.or(call.input.get("path")?).unwrap_or_default();
    require((1..=1000).contains(&paths.len()), "`paths` must name 1 to 1,000 paths")?;
    let (acl, mut data) = (policies::acl_of(ctx, &policies)?, json!({}));
    paths.iter().for_each(|path| data[path] = acl.names(path).into());
    if let [only] = paths.as_slice() {
        data["capabilities"] = acl.names(only).into();
    }
    Ok(Output::data_repeated(data))
}

fn is_older(call: &Call) -> bool {
    !call.path.starts_with("sys/policies/")
}
