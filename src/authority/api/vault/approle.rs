//! Serves `auth/approle/`: the roles, their secret ids, and the login.

use serde_json::json;

use super::{roles, tokens};
use crate::api_types::vault::logins::AppRoleLoginRequest;
use crate::authority::api::{Call, Output};
use crate::authority::crypto::keyring::random_text;
use crate::authority::error::require;
use crate::authority::lease::lifetime::least;
use crate::authority::login::approle::{self, AppRole, Role, SecretId};
use crate::authority::token::Caller;
use crate::authority::{Error, Result, TxContext, entries, lineage};
use crate::policy::address::parse_network;
use crate::policy::time::Time;
use crate::store::Namespace;

const SECRET_ID_LENGTH: usize = 36;
const ACCESSOR_LENGTH: usize = 24;

/// A secret id's record, and the name of the entry that holds the record.
struct StoredSecretId {
    entry: String,
    record: SecretId,
}

pub fn log_in(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Output> {
    let request = AppRoleLoginRequest {
        role_id: call.input.required("role_id")?,
        secret_id: call.input.text("secret_id")?,
    };
    let minted = approle::log_in(
        ctx,
        &call.authority,
        &call.mount,
        &request.role_id,
        request.secret_id.as_deref(),
    )?;
    Ok(tokens::reply_with_new(minted))
}

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    Ok(Output::data(roles::visible_fields(&read_role(ctx, call)?, &["role_id"])?))
}

pub fn write(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let input = &call.input;
    let mut role = match approle_in_path(call).read(ctx)? {
        Some(role) => role,
        None => Role::new()?,
    };
    roles::update_settings(&mut role.settings, input)?;
    if let Some(role_id) = input.text("role_id")? {
        role.role_id = role_id;
    }
    input.set("bind_secret_id", &mut role.bind_secret_id)?;
    input.set_ttl("secret_id_ttl", &mut role.secret_id_ttl)?;
    input.set("secret_id_num_uses", &mut role.secret_id_num_uses)?;
    input.set_cidrs("secret_id_bound_cidrs", &mut role.secret_id_bound_cidrs)?;
    approle_in_path(call).write(ctx, &role)?;
    Ok(Output::empty())
}

pub fn delete(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    approle_in_path(call).delete(ctx)?;
    Ok(Output::empty())
}

pub fn read_role_id(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    Ok(Output::data(json!({"role_id": read_role(ctx, call)?.role_id})))
}

pub fn write_role_id(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let role = Role { role_id: call.input.required("role_id")?, ..read_role(ctx, call)? };
    approle_in_path(call).write(ctx, &role)?;
    Ok(Output::empty())
}

pub fn list_secret_ids(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let prefix = approle_in_path(call).secret_ids();
    let records = entries::list::<SecretId>(ctx, Namespace::Mounted, &prefix)?;
    Output::keys(records.into_iter().map(|(_, record)| record.accessor).collect())
}

pub fn add_secret_id(
    ctx: &mut TxContext<'_, '_>,
    caller: &mut Caller,
    call: &Call,
) -> Result<Output> {
    let input = &call.input;
    let role = read_role(ctx, call)?;
    require(role.bind_secret_id, "the role does not use secret ids")?;
    let secret = if call.pattern.ends_with("/custom-secret-id") {
        input.required("secret_id")?
    } else {
        random_text(SECRET_ID_LENGTH)?
    };
    let mut record = SecretId {
        accessor: random_text(ACCESSOR_LENGTH)?,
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
    require(
        lie_within(&record.token_bound_cidrs, &role.settings.token_bound_cidrs),
        "`token_bound_cidrs` must lie within the role's",
    )?;
    approle_in_path(call).add_secret_id(ctx, &call.authority, caller, &secret, &record)?;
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
    let record = find_secret_id(ctx, call)?.ok_or(Error::NotFound)?.record;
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
    if let Some(StoredSecretId { entry, record }) = find_secret_id(ctx, call)? {
        ctx.tx.delete_entry(Namespace::Mounted, &entry)?;
        let role = approle_in_path(call).entry();
        let accessor = ctx.logged_accessor(&record.accessor);
        ctx.event("secret_id_destroyed", json!({"role": role, "accessor": accessor}))?;
    }
    Ok(Output::empty())
}

/// Finds a secret id by its value or by its accessor, depending on the route.
fn find_secret_id(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Option<StoredSecretId>> {
    let approle = approle_in_path(call);
    if !call.pattern.contains("/secret-id-accessor/") {
        let entry = approle.secret_id_entry(ctx, &call.input.required("secret_id")?);
        let record = entries::get(ctx, Namespace::Mounted, &entry)?;
        return Ok(record.map(|record| StoredSecretId { entry, record }));
    }
    let accessor = call.input.required("secret_id_accessor")?;
    let prefix = approle.secret_ids();
    if let Some(entry) =
        ctx.tx.lineage(lineage::secret_id_key(&accessor))?.and_then(|row| row.entry)
    {
        // The accessor may be another role's, and a custom secret id may have been made again.
        let record = entries::get::<SecretId>(ctx, Namespace::Mounted, &entry)?;
        let record =
            record.filter(|record| entry.starts_with(&prefix) && record.accessor == accessor);
        return Ok(record.map(|record| StoredSecretId { entry, record }));
    }
    // Release 0.1.0 did not record its secret ids.
    for (hash, record) in entries::list::<SecretId>(ctx, Namespace::Mounted, &prefix)? {
        if record.accessor == accessor {
            return Ok(Some(StoredSecretId { entry: prefix + &hash, record }));
        }
    }
    Ok(None)
}

/// Whether each of `networks` is inside one of `limits`. Empty `limits` allow every network.
fn lie_within(networks: &[String], limits: &[String]) -> bool {
    let limits: Vec<_> = limits.iter().filter_map(|cidr| parse_network(cidr)).collect();
    let mut networks = networks.iter().filter_map(|cidr| parse_network(cidr));
    limits.is_empty() || networks.all(|network| limits.iter().any(|limit| limit.contains(&network)))
}

fn approle_in_path(call: &Call) -> AppRole<'_> {
    AppRole { mount: &call.mount, name: call.argument(0) }
}

fn read_role(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Role> {
    approle_in_path(call).read(ctx)?.ok_or(Error::NotFound)
}
