//! `auth/approle/`.

use serde_json::json;

use super::{roles, tokens};
use crate::authority::api::{Call, Output};
use crate::authority::crypto::keyring::random_text;
use crate::authority::error::require;
use crate::authority::lease::lifetime::least;
use crate::authority::login::approle::{self, AppRole, Role, SecretId};
use crate::authority::token::Caller;
use crate::authority::{Error, Result, TxContext, entries};
use crate::policy::address::parse_network;
use crate::policy::time::Time;
use crate::store::Namespace;

pub fn log_in(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Output> {
    let (role_id, secret) = (call.input.required("role_id")?, call.input.text("secret_id")?);
    approle::log_in(ctx, &call.mount, &role_id, secret.as_deref()).map(tokens::minted)
}

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    Ok(Output::data(roles::shown(&role(ctx, call)?, &["role_id"])?))
}

pub fn write(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let (input, mut role) = (&call.input, named(call).read(ctx)?.map_or_else(Role::new, Ok)?);
    roles::update_settings(&mut role.settings, input)?;
    role.role_id = input.text("role_id")?.unwrap_or(role.role_id);
    input.set("bind_secret_id", &mut role.bind_secret_id)?;
    input.set_ttl("secret_id_ttl", &mut role.secret_id_ttl)?;
    input.set("secret_id_num_uses", &mut role.secret_id_num_uses)?;
    input.set_cidrs("secret_id_bound_cidrs", &mut role.secret_id_bound_cidrs)?;
    named(call).write(ctx, &role).map(|()| Output::empty())
}

pub fn delete(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    named(call).delete(ctx).map(|()| Output::empty())
}

pub fn read_role_id(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    Ok(Output::data(json!({"role_id": role(ctx, call)?.role_id})))
}

pub fn write_role_id(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let role = Role { role_id: call.input.required("role_id")?, ..role(ctx, call)? };
    named(call).write(ctx, &role).map(|()| Output::empty())
}

pub fn list_secret_ids(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let all = entries::list::<SecretId>(ctx, Namespace::Mounted, &named(call).secret_ids())?;
    Output::keys(all.into_iter().map(|(_, record)| record.accessor).collect())
}

pub fn add_secret_id(
    ctx: &mut TxContext<'_, '_>,
    caller: &mut Caller,
    call: &Call,
) -> Result<Output> {
    let (input, role) = (&call.input, role(ctx, call)?);
    require(role.bind_secret_id, "the role does not use secret ids")?;
    let secret = if call.route.pattern.ends_with("/custom-secret-id") {
        input.required("secret_id")?
    } else {
        random_text(36)?
    };
    let mut record = SecretId {
        accessor: random_text(24)?,
        metadata: input.or_default("metadata")?,
        ttl: least([role.secret_id_ttl, input.ttl("ttl")?]),
        num_uses: least([role.secret_id_num_uses, input.or_default("num_uses")?]),
        created_at: ctx.now.micros(),
        ..SecretId::default()
    };
    require(
        !record.metadata.contains_key("tenant") || caller.has_sudo(&call.path),
        "root or sudo privileges required to name a tenant",
    )?;
    input.set_cidrs("cidr_list", &mut record.cidr_list)?;
    input.set_cidrs("token_bound_cidrs", &mut record.token_bound_cidrs)?;
    let networks =
        |cidrs: &[String]| cidrs.iter().filter_map(|cidr| parse_network(cidr)).collect::<Vec<_>>();
    let (outer, inner) =
        (networks(&role.settings.token_bound_cidrs), networks(&record.token_bound_cidrs));
    let within = inner.iter().all(|inner| outer.iter().any(|outer| outer.contains(inner)));
    require(outer.is_empty() || within, "`token_bound_cidrs` must lie within the role's")?;
    named(call).add_secret_id(ctx, &secret, &record)?;
    Ok(Output::data(json!({
        "secret_id": secret,
        "secret_id_accessor": record.accessor,
        "secret_id_ttl": record.ttl,
        "secret_id_num_uses": record.num_uses,
    })))
}

pub fn look_up_secret_id(
    ctx: &mut TxContext<'_, '_>,
    _: &mut Caller,
    call: &Call,
) -> Result<Output> {
    let (_, record) = secret_id(ctx, call)?.ok_or(Error::NotFound)?;
    Ok(Output::data(json!({
        "secret_id_accessor": record.accessor,
        "secret_id_ttl": record.ttl,
        "secret_id_num_uses": record.num_uses,
        "metadata": record.metadata,
        "cidr_list": record.cidr_list,
        "token_bound_cidrs": record.token_bound_cidrs,
        "creation_time": Time::from_micros(record.created_at),
        "expiration_time": record.expires(),
    })))
}

pub fn destroy_secret_id(
    ctx: &mut TxContext<'_, '_>,
    _: &mut Caller,
    call: &Call,
) -> Result<Output> {
    if let Some((entry, record)) = secret_id(ctx, call)? {
        ctx.tx.delete_entry(Namespace::Mounted, &entry)?;
        let details =
            json!({"role": named(call).entry(), "accessor": ctx.logged_accessor(&record.accessor)});
        ctx.event("secret_id_destroyed", details)?;
    }
    Ok(Output::empty())
}

/// Its entry's name and its record, by the secret or by its accessor, as the route has it.
fn secret_id(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Option<(String, SecretId)>> {
    if !call.route.pattern.contains("/secret-id-accessor/") {
        let entry = named(call).secret_id_entry(ctx, &call.input.required("secret_id")?);
        return Ok(entries::get(ctx, Namespace::Mounted, &entry)?.map(|record| (entry, record)));
    }
    let (accessor, prefix) = (call.input.required("secret_id_accessor")?, named(call).secret_ids());
    let mut all = entries::list::<SecretId>(ctx, Namespace::Mounted, &prefix)?.into_iter();
    Ok(all
        .find(|(_, record)| record.accessor == accessor)
        .map(|(hash, record)| (prefix + &hash, record)))
}

fn named(call: &Call) -> AppRole<'_> {
    AppRole { mount: &call.mount, name: call.argument(0) }
}

fn role(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Role> {
    named(call).read(ctx)?.ok_or(Error::NotFound)
}
