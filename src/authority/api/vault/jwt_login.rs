//! Serves `auth/jwt/`: the config, the roles, and the login with an outside issuer's JWT.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{roles, tokens};
use crate::api_types::Seconds;
use crate::api_types::vault::logins::JwtLoginRequest;
use crate::authority::api::{Call, Input, Output};
use crate::authority::error::require;
use crate::authority::login::jwt::{self, Config, Role};
use crate::authority::token::Caller;
use crate::authority::{Result, TxContext, entries};
use crate::store::Namespace;

/// In Vault's API a negative leeway means none, because 0 means the default.
const NO_LEEWAY: i64 = -1;

pub async fn log_in(call: Arc<Call>) -> Result<Output> {
    let request =
        JwtLoginRequest { role: call.input.text("role")?, jwt: call.input.required("jwt")? };
    let minted = jwt::log_in(
        call.authority.clone(),
        call.origin.clone(),
        call.mount.clone(),
        request.role,
        request.jwt,
    );
    Ok(tokens::reply_with_new(minted.await?))
}

pub fn read_config(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    Ok(Output::data(roles::visible_fields(&roles::load::<Config>(ctx, call)?, &[])?))
}

/// Replaces the whole config.
pub fn write_config(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let input = &call.input;
    let config = Config {
        jwt_validation_pubkeys: input.or_default("jwt_validation_pubkeys")?,
        jwks_url: input.or_default("jwks_url")?,
        jwks_ca_pem: input.or_default("jwks_ca_pem")?,
        oidc_discovery_url: input.or_default("oidc_discovery_url")?,
        oidc_discovery_ca_pem: input.or_default("oidc_discovery_ca_pem")?,
        jwt_supported_algs: input.or_default("jwt_supported_algs")?,
        bound_issuer: input.or_default("bound_issuer")?,
        default_role: input.or_default("default_role")?,
    };
    config.check()?;
    require(
        !config.jwt_validation_pubkeys.iter().any(|pem| pem.contains("PRIVATE KEY")),
        "give the public half of the key",
    )?;
    entries::put(ctx, Namespace::Mounted, &Config::entry(&call.mount), &config)?;
    ctx.event("login_configured", json!({"mount": call.mount}))?;
    Ok(Output::empty())
}

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let mut fields = roles::visible_fields(&roles::load::<Role>(ctx, call)?, &[])?;
    fields["role_type"] = "jwt".into();
    Ok(Output::data(fields))
}

pub fn write(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let mut role = entries::get(ctx, Namespace::Mounted, &call.path)?
        .unwrap_or(Role { bound_claims_type: "string".into(), ..Role::default() });
    update_role(&mut role, &call.input)?;
    check_role(&role)?;
    roles::store(ctx, call, &role)
}

fn update_role(role: &mut Role, input: &Input) -> Result<()> {
    input.ignore(&[
        "name",
        "allowed_redirect_uris",
        "verbose_oidc_logging",
        "user_claim_json_pointer",
    ]);
    require(
        input.text("role_type")?.is_none_or(|kind| kind == "jwt"),
        "the only `role_type` is `jwt`",
    )?;
    roles::update_settings(&mut role.settings, input)?;
    input.set("user_claim", &mut role.user_claim)?;
    input.set("bound_audiences", &mut role.bound_audiences)?;
    input.set("bound_subject", &mut role.bound_subject)?;
    input.set("bound_claims", &mut role.bound_claims)?;
    input.set("bound_claims_type", &mut role.bound_claims_type)?;
    input.set("claim_mappings", &mut role.claim_mappings)?;
    let leeway = input.get::<Value>("clock_skew_leeway")?.and_then(|leeway| leeway.as_i64());
    if leeway.is_some_and(i64::is_negative) {
        role.clock_skew_leeway = NO_LEEWAY;
    } else if let Some(Seconds(seconds)) = input.get("clock_skew_leeway")? {
        role.clock_skew_leeway = seconds as i64;
    }
    Ok(())
}

fn check_role(role: &Role) -> Result<()> {
    require(!role.user_claim.is_empty(), "`user_claim` is missing")?;
    require(
        matches!(role.bound_claims_type.as_str(), "string" | "glob"),
        "`bound_claims_type` is `string` or `glob`",
    )?;
    let is_scalar = |value: &Value| !value.is_array() && !value.is_object();
    let is_flat = |value: &Value| match value {
        Value::Array(items) => items.iter().all(is_scalar),
        other => is_scalar(other),
    };
    require(
        role.bound_claims.values().all(is_flat),
        "each of `bound_claims` is a value or a list of values",
    )?;
    let is_unbound = role.bound_audiences.is_empty()
        && role.bound_subject.is_empty()
        && role.bound_claims.is_empty()
        && role.settings.token_bound_cidrs.is_empty();
    require(!is_unbound, "a role needs at least one bound constraint")
}
