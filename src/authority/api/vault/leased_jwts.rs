//! `jwt/`: roles, and the JWTs that are leased under them.

use serde_json::json;

use super::roles;
use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::lease::leased_jwt::{self, SecretRole};
use crate::authority::session::check_claims;
use crate::authority::token::Caller;
use crate::authority::{Result, TxContext, entries};
use crate::store::Namespace;

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    Ok(Output::data(roles::shown(&roles::stored::<SecretRole>(ctx, call)?, &[])?))
}

pub fn write(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let (input, mut role): (_, SecretRole) =
        (&call.input, entries::get(ctx, Namespace::Mounted, &call.path)?.unwrap_or_default());
    ["audience", "audiences"]
        .into_iter()
        .try_for_each(|name| input.set(name, &mut role.audience))?;
    input.set("subject", &mut role.subject)?;
    input.set("tenant", &mut role.tenant)?;
    role.scopes = input.words("scopes")?.or(input.words("scope")?).unwrap_or(role.scopes);
    input.set("claims", &mut role.claims)?;
    input.set_cidrs("bound_cidrs", &mut role.bound_cidrs)?;
    input.set_ttl("ttl", &mut role.ttl)?;
    input.set_ttl("max_ttl", &mut role.max_ttl)?;
    check_claims(&role.claims)?;
    require(role.max_ttl == 0 || role.ttl <= role.max_ttl, "`ttl` is more than `max_ttl`")?;
    roles::store(ctx, call, &role)
}

pub fn issue(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    require(
        !caller.use_limited || caller.token.data.num_uses > 0,
        "this was the token's last use, so the lease would end at once",
    )?;
    let (jwt, secret, grant) = leased_jwt::issue(
        ctx,
        &call.authority,
        &caller.token,
        call.argument(0),
        call.input.ttl("ttl")?,
    )?;
    let members = json!({"lease_id": secret.row.id(), "lease_duration": grant.ttl, "renewable": true, "data": {"token": jwt}});
    Ok(Output::envelope(members).with_warnings(grant.warning))
}
