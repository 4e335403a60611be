//! `auth/token/roles/`.

use super::roles;
use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::token::{Caller, Role, TokenType};
use crate::authority::{Result, TxContext, entries};
use crate::store::Namespace;

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let mut shown = roles::shown(&roles::stored::<Role>(ctx, call)?, &[])?;
    for older in ["period", "explicit_max_ttl", "bound_cidrs"] {
        shown[older] = shown[format!("token_{older}")].clone();
    }
    shown["name"] = call.argument(0).into();
    Ok(Output::data(shown))
}

pub fn write(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let input = &call.input;
    let mut role = entries::get(ctx, Namespace::Mounted, &call.path)?
        .unwrap_or(Role { renewable: true, ..Role::default() });
    for (name, policies) in [
        ("allowed_policies", &mut role.allowed_policies),
        ("allowed_policies_glob", &mut role.allowed_policies_glob),
        ("disallowed_policies", &mut role.disallowed_policies),
        ("disallowed_policies_glob", &mut role.disallowed_policies_glob),
    ] {
        input.set(name, policies)?;
        policies.iter_mut().for_each(|policy| *policy = policy.to_lowercase());
        policies.sort();
        policies.dedup();
    }
    input.set("allowed_entity_aliases", &mut role.allowed_entity_aliases)?;
    input.set("orphan", &mut role.orphan)?;
    input.set("renewable", &mut role.renewable)?;
    input.set("path_suffix", &mut role.path_suffix)?;
    ["period", "token_period"]
        .into_iter()
        .try_for_each(|name| input.set_ttl(name, &mut role.token_period))?;
    ["explicit_max_ttl", "token_explicit_max_ttl"]
        .into_iter()
        .try_for_each(|name| input.set_ttl(name, &mut role.token_explicit_max_ttl))?;
    ["bound_cidrs", "token_bound_cidrs"]
        .into_iter()
        .try_for_each(|name| input.set_cidrs(name, &mut role.token_bound_cidrs))?;
    input.set("token_num_uses", &mut role.token_num_uses)?;
    input.set("token_no_default_policy", &mut role.token_no_default_policy)?;
    input.set("token_type", &mut role.token_type)?;

    let suffix = &role.path_suffix;
    let plain = suffix.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    require(
        plain && suffix.len() <= 200 && suffix != "." && !suffix.contains(".."),
        "`path_suffix` is one segment of letters, digits, `-`, `_` and `.`",
    )?;
    let fixed = role.orphan
        && !role.renewable
        && role.token_period == 0
        && role.token_explicit_max_ttl == 0
        && role.token_num_uses == 0;
    require(
        role.token_type != TokenType::Batch || fixed,
        "a `batch` role must be orphan and not renewable, with no period, explicit max TTL or use limit",
    )?;
    roles::store(ctx, call, &role)
}
