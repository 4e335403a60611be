//! Serves `auth/token/roles/`. A token role sets what the tokens that are made under it may have.

use super::roles;
use crate::authority::api::{Call, Input, Output};
use crate::authority::error::require;
use crate::authority::token::{Caller, Role, TokenType};
use crate::authority::{Result, TxContext, entries};
use crate::store::Namespace;

const MAX_SUFFIX_BYTES: usize = 200;

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let mut fields = roles::visible_fields(&roles::load::<Role>(ctx, call)?, &[])?;
    for older_name in ["period", "explicit_max_ttl", "bound_cidrs"] {
        fields[older_name] = fields[format!("token_{older_name}")].clone();
    }
    fields["name"] = call.argument(0).into();
    Ok(Output::data(fields))
}

pub fn write(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let mut role = entries::get(ctx, Namespace::Mounted, &call.path)?
        .unwrap_or(Role { renewable: true, ..Role::default() });
    update_role(&mut role, &call.input)?;
    check_role(&role)?;
    roles::store(ctx, call, &role)
}

fn update_role(role: &mut Role, input: &Input) -> Result<()> {
    for (name, policies) in [
        ("allowed_policies", &mut role.allowed_policies),
        ("allowed_policies_glob", &mut role.allowed_policies_glob),
        ("disallowed_policies", &mut role.disallowed_policies),
        ("disallowed_policies_glob", &mut role.disallowed_policies_glob),
    ] {
        input.set(name, policies)?;
        for policy in policies.iter_mut() {
            *policy = policy.to_lowercase();
        }
        policies.sort();
        policies.dedup();
    }
    input.set("allowed_entity_aliases", &mut role.allowed_entity_aliases)?;
    input.set("orphan", &mut role.orphan)?;
    input.set("renewable", &mut role.renewable)?;
    input.set("path_suffix", &mut role.path_suffix)?;
    // Each older name is read first, so that the newer name wins.
    input.set_ttl("period", &mut role.token_period)?;
    input.set_ttl("token_period", &mut role.token_period)?;
    input.set_ttl("explicit_max_ttl", &mut role.token_explicit_max_ttl)?;
    input.set_ttl("token_explicit_max_ttl", &mut role.token_explicit_max_ttl)?;
    input.set_cidrs("bound_cidrs", &mut role.token_bound_cidrs)?;
    input.set_cidrs("token_bound_cidrs", &mut role.token_bound_cidrs)?;
    input.set("token_num_uses", &mut role.token_num_uses)?;
    input.set("token_no_default_policy", &mut role.token_no_default_policy)?;
    input.set("token_type", &mut role.token_type)
}

fn check_role(role: &Role) -> Result<()> {
    require(
        is_valid_suffix(&role.path_suffix),
        "`path_suffix` is one segment of letters, digits, `-`, `_` and `.`",
    )?;
    let suits_batch = role.orphan
        && !role.renewable
        && role.token_period == 0
        && role.token_explicit_max_ttl == 0
        && role.token_num_uses == 0;
    require(
        role.token_type != TokenType::Batch || suits_batch,
        "a `batch` role must be orphan and not renewable, with no period, explicit max TTL or use limit",
    )
}

fn is_valid_suffix(suffix: &str) -> bool {
    suffix.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        && suffix.len() <= MAX_SUFFIX_BYTES
        && suffix != "."
        && !suffix.contains("..")
}
