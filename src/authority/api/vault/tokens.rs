//! `auth/token/`: creating, looking up, renewing and revoking.

use serde_json::{Value, json};

use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::token::{
    self, Caller, Creation, Maker, Minted, Role, Token, caller, check, create, renew,
};
use crate::authority::{Error, Result, TxContext, entries, lease};
use crate::policy::time::Time;
use crate::store::Namespace;

pub fn create(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    caller::require_trust(ctx, caller)?;
    let (input, name) = (&call.input, call.argument(0));
    let read_role = |ctx: &mut TxContext<'_, '_>| {
        let role: Option<Role> = entries::get(ctx, Namespace::Mounted, &Role::entry(name))?;
        role.map(|role| (name.to_owned(), role))
            .ok_or_else(|| Error::invalid(format!("unknown role {name}")))
    };
    let role = (!name.is_empty()).then(|| read_role(ctx)).transpose()?;
    if let Some(alias) = input.text("entity_alias")? {
        let allowed = |(_, role): &(_, Role)| {
            role.allowed_entity_aliases
                .iter()
                .any(|pattern| crate::authority::token::glob(pattern, &alias))
        };
        require(role.as_ref().is_some_and(allowed), "`entity_alias` needs a role that allows it")?;
    }
    let batch = match input.text("type")?.as_deref() {
        Some("batch") => Some(true),
        Some("service") => Some(false),
        other => require(other.is_none(), "`type` is `service` or `batch`").map(|()| None)?,
    };
    let creation = Creation {
        path: call.path.clone(),
        role,
        id: input.text("id")?,
        policies: input.or_default("policies")?,
        meta: input.get("meta")?,
        display_name: input.text("display_name")?,
        orphan: call.path == "auth/token/create-orphan",
        no_parent: input.or_default("no_parent")?,
        no_default_policy: input.or_default("no_default_policy")?,
        renewable: input.get("renewable")?.unwrap_or(true),
        batch,
        ttl: Some(input.ttl("ttl")?).filter(|&ttl| ttl > 0).unwrap_or(input.ttl("lease")?),
        explicit_max_ttl: input.ttl("explicit_max_ttl")?,
        period: input.ttl("period")?,
        num_uses: input.or_default("num_uses")?,
    };
    Ok(minted(create::create(ctx, caller, creation)?))
}

pub fn minted(Minted { secret, token, warnings }: Minted) -> Output {
    Output::auth(&token, &secret, token.data.creation_ttl).with_warnings(warnings)
}

pub fn look_up(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let secret = call.input.required("token")?;
    let token = token::find_live(ctx, &secret)?.ok_or(Error::Forbidden("bad token"))?;
    Ok(Output::data(describe(&token, &secret, ctx.now)))
}

pub fn look_up_accessor(
    ctx: &mut TxContext<'_, '_>,
    _: &mut Caller,
    call: &Call,
) -> Result<Output> {
    Ok(Output::data(describe(&by_accessor(ctx, call)?, "", ctx.now)))
}

pub fn look_up_self(
    ctx: &mut TxContext<'_, '_>,
    caller: &mut Caller,
    call: &Call,
) -> Result<Output> {
    Ok(Output::data(describe(&caller.token, &call.token().unwrap_or_default(), ctx.now)))
}

pub fn renew(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let secret = call.input.required("token")?;
    let mut token =
        token::find_live(ctx, &secret)?.ok_or_else(|| Error::invalid("token not found"))?;
    check::check_renewal(ctx, &call.authority, &token)?;
    renewed(ctx, &mut token, &secret, call)
}

pub fn renew_accessor(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let mut token = by_accessor(ctx, call)?;
    check::check_renewal(ctx, &call.authority, &token)?;
    renewed(ctx, &mut token, "", call)
}

pub fn renew_self(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    renewed(ctx, &mut caller.token, &call.token().unwrap_or_default(), call)
}

pub fn revoke(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    match token::find_live(ctx, &call.input.required("token")?)? {
        Some(token) => revoked(ctx, &token),
        None => ctx.wait_for_earlier_changes().map(|()| Output::empty()),
    }
}

pub fn revoke_accessor(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    match token::find_by_accessor(ctx, &call.input.required("accessor")?)? {
        Some(token) => revoked(ctx, &token),
        None => {
            ctx.wait_for_earlier_changes()?;
            Ok(Output::empty().with_warnings(["No token found with this accessor".into()]))
        }
    }
}

pub fn revoke_orphan(
    ctx: &mut TxContext<'_, '_>,
    caller: &mut Caller,
    call: &Call,
) -> Result<Output> {
    require(caller.has_sudo(&call.path), "root or sudo privileges required to revoke and orphan")?;
    let token = token::find_live(ctx, &call.input.required("token")?)?
        .ok_or_else(|| Error::invalid("token to revoke not found"))?;
    ctx.tx.orphan_children(&token.row.handle)?;
    revoked(ctx, &token)
}

pub fn revoke_self(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, _: &Call) -> Result<Output> {
    revoked(ctx, &caller.token)
}

pub fn accessors(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, _: &Call) -> Result<Output> {
    caller::require_trust(ctx, caller)?;
    let sealed = ctx.tx.accessors()?;
    let mut keys = sealed
        .iter()
        .map(|sealed| ctx.keyring.open_accessor(sealed))
        .collect::<Result<Vec<_>>>()?;
    keys.sort();
    Output::keys(keys)
}

pub fn by_accessor(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Token> {
    token::find_by_accessor(ctx, &call.input.required("accessor")?)?
        .ok_or_else(|| Error::invalid("invalid accessor"))
}

/// To the nearest second.
pub fn seconds_left(expires: Option<Time>, now: Time) -> u64 {
    expires.map_or(0, |expires| expires.since(now).as_secs_f64().round() as u64)
}

fn renewed(
    ctx: &mut TxContext<'_, '_>,
    token: &mut Token,
    secret: &str,
    call: &Call,
) -> Result<Output> {
    let grant = renew::renew(ctx, token, call.input.ttl("increment")?)?;
    Ok(Output::auth(token, secret, grant.ttl).with_warnings(grant.warning))
}

fn revoked(ctx: &mut TxContext<'_, '_>, token: &Token) -> Result<Output> {
    require(
        !token.is_batch(),
        "batch tokens cannot be revoked here; use `bailiff revoke`, or POST /v1/revocations",
    )?;
    lease::revoke(ctx, &token.row, "on request").map(|()| Output::empty())
}

fn describe(token: &Token, secret: &str, now: Time) -> Value {
    let Token { row, data } = token;
    let mut described = json!({
        "id": secret,
        "accessor": data.accessor.as_deref().unwrap_or_default(),
        "path": row.path,
        "display_name": data.display_name,
        "entity_id": "",
        "type": if token.is_batch() { "batch" } else { "service" },
        "policies": data.policies,
        "meta": data.meta,
        "creation_time": row.issued_at.seconds(),
        "creation_ttl": data.creation_ttl,
        "ttl": seconds_left(row.expires_at, now),
        "explicit_max_ttl": data.explicit_max_ttl,
        "num_uses": data.num_uses,
        "orphan": row.parent.is_none(),
        "expire_time": row.expires_at,
        "issue_time": row.issued_at,
        "renewable": data.renewable,
    });
    let renewed = data.last_renewal.map(Time::from_micros);
    let when_set = [
        ("last_renewal", json!(renewed)),
        ("last_renewal_time", json!(renewed.map(Time::seconds))),
        ("role", if let Maker::Role(name) = &data.made_by { json!(name) } else { Value::Null }),
        ("period", json!(Some(data.period).filter(|&period| period > 0))),
        ("bound_cidrs", json!(Some(&data.bound_cidrs).filter(|cidrs| !cidrs.is_empty()))),
    ];
    when_set
        .into_iter()
        .filter(|(_, value)| !value.is_null())
        .for_each(|(name, value)| described[name] = value);
    described
}
