//! Serves the documents under `/.well-known/`: the public keys, and the metadata of RFC 8414.

use http::header::CACHE_CONTROL;

use crate::api_types::keys::JwkSet;
use crate::api_types::oauth::{ServerMetadata, TOKEN_EXCHANGE};
use crate::authority::api::{Call, Output};
use crate::authority::crypto::signing_keys::SigningKeys;
use crate::authority::{Error, Result, TxContext};

const MAX_CACHE_SECONDS: u64 = 300;

pub fn jwks(ctx: &mut TxContext<'_, '_>, _: &Call) -> Result<Output> {
    // With half of a rotation period, every cache has the next key before that key signs.
    let max_age = match ctx.rules.keys.rotate_every {
        Some(period) => (period.as_secs() / 2).min(MAX_CACHE_SECONDS),
        None => MAX_CACHE_SECONDS,
    };
    let keys = SigningKeys::load(ctx)?.public(ctx.now).into_iter().cloned().collect();
    let cache_control = format!("public, max-age={max_age}");
    Ok(Output::json(JwkSet { keys }).with_header(CACHE_CONTROL, &cache_control))
}

pub fn metadata(_: &mut TxContext<'_, '_>, call: &Call) -> Result<Output> {
    let startup = &call.authority.startup;
    let base = startup.public_url.as_ref().unwrap_or(&startup.issuer).trim_end_matches('/');
    if !base.contains("://") {
        return Err(Error::NoRoute(
            "there is no metadata until `authority.issuer` or `public_url` is a URL",
        ));
    }
    let list = |items: &[&str]| items.iter().map(ToString::to_string).collect();
    Ok(Output::json(ServerMetadata {
        issuer: startup.issuer.clone(),
        jwks_uri: format!("{base}/.well-known/jwks.json"),
        token_endpoint: format!("{base}/oauth/token"),
        revocation_endpoint: format!("{base}/oauth/revoke"),
        introspection_endpoint: format!("{base}/oauth/introspect"),
        grant_types_supported: list(&["refresh_token", TOKEN_EXCHANGE]),
        response_types_supported: list(&["none"]),
        token_endpoint_auth_methods_supported: list(&["none"]),
        revocation_endpoint_auth_methods_supported: list(&["none"]),
        introspection_endpoint_auth_methods_supported: list(&[
            "client_secret_basic",
            "client_secret_post",
            "Bearer",
        ]),
    }))
}
