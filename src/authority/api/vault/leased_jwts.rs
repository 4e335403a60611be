//! Serves `jwt/`: the roles, and the JWTs that are leased under them.

use serde_json::json;

use super::roles;
use crate::api_types::vault::Envelope;
use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::lease::leased_jwt::{self, Leased, LeasedJwtRole};
use crate::authority::session::check_claims;
use crate::authority::token::Caller;
use crate::authority::{Result, TxContext, entries};
use crate::store::Namespace;

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    Ok(Output::data(roles::visible_fields(&roles::load::<LeasedJwtRole>(ctx, call)?, &[])?))
}

pub fn write(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let input = &call.input;
    let mut role: LeasedJwtRole =
        entries::get(ctx, Namespace::Mounted, &call.path)?.unwrap_or_default();
    input.set("audience", &mut role.audience)?;
    input.set("audiences", &mut role.audience)?;
    input.set("subject", &mut role.subject)?;
    input.set("tenant", &mut role.tenant)?;
    if let Some(scopes) = input.words("scopes")?.or(input.words("scope")?) {
        role.scopes = scopes;
    }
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
    let role = call.argument(0);
    let ttl = call.input.ttl("ttl")?;
    let Leased { jwt, lease_id, grant } =
        leased_jwt::issue(ctx, &call.authority, caller, role, ttl)?;
    let envelope = Envelope {
        lease_id,
        lease_duration: grant.ttl,
        renewable: true,
        data: Some(json!({"token": jwt})),
        ..Envelope::default()
    };
    Ok(Output::envelope(envelope).with_warnings(grant.warning))
}
