//! `auth/jwt/`.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{roles, tokens};
use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::login::jwt::{self, Config, Role};
use crate::authority::token::Caller;
use crate::authority::{Result, TxContext, entries};
use crate::store::Namespace;

pub async fn log_in(call: Arc<Call>) -> Result<Output> {
    let (role, jwt) = (call.input.text("role")?, call.input.required("jwt")?);
    call.authority.catch_up().await?;
    jwt::log_in(call.authority.clone(), call.origin.clone(), call.mount.clone(), role, jwt)
        .await
        .map(tokens::minted)
}

pub fn read_config(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    Ok(Output::data(roles::shown(&roles::stored::<Config>(ctx, call)?, &[])?))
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
    ctx.event("login_configured", json!({"mount": call.mount})).map(|()| Output::empty())
}

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let mut shown = roles::shown(&roles::stored::<Role>(ctx, call)?, &[])?;
    shown["role_type"] = "jwt".into();
    Ok(Output::data(shown))
}

pub fn write(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let input = &call.input;
    let mut role = entries::get(ctx, Namespace::Mounted, &call.path)?
        .unwrap_or(Role { bound_claims_type: "string".into(), ..Role::default() });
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
    // Vault's way to say "none".
    match input.get::<Value>("clock_skew_leeway")?.and_then(|leeway| leeway.as_i64()) {
        Some(..0) => role.clock_skew_leeway = -1,
        _ => input.get("clock_skew_leeway")?.into_iter().for_each(
            |crate::authority::api::input::Ttl(seconds)| role.clock_skew_leeway = seconds as i64,
        ),
    }
    require(!role.user_claim.is_empty(), "`user_claim` is missing")?;
    require(
        matches!(role.bound_claims_type.as_str(), "string" | "glob"),
        "`bound_claims_type` is `string` or `glob`",
    )?;
    let is_plain = |value: &Value| !(value.is_array() || value.is_object());
    let is_flat =
        |value: &Value| value.as_array().map_or(is_plain(value), |list| list.iter().all(is_plain));
    require(
        role.bound_claims.values().all(is_flat),
        "each of `bound_claims` is a value or a list of values",
    )?;
    let unbound = role.bound_audiences.is_empty()
        && role.bound_subject.is_empty()
        && role.bound_claims.is_empty();
    require(
        !unbound || !role.settings.token_bound_cidrs.is_empty(),
        "a role needs at least one bound constraint",
    )?;
    roles::store(ctx, call, &role)
}
