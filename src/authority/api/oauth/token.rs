//! OAuth's routes: tokens (RFC 6749), revocation (7009), introspection (7662) and metadata (8414).

use std::sync::Arc;

use http::header::PRAGMA;
use serde_json::{Value, json};

use super::exchange::{ACCESS_TOKEN, EXCHANGE, exchange};
use super::sessions;
use crate::authority::api::{Call, Output};
use crate::authority::context::TxMode;
use crate::authority::session::{self, is_refresh, refresh};
use crate::authority::token::{self, Caller, check};
use crate::authority::{Error, Result, TxContext, lease, warrant};
use crate::config::MAX_LEEWAY;
use crate::jwt::Verified;
use crate::policy::denial::Code;
use crate::policy::identity::Identity;
use crate::policy::time::Time;

pub async fn token(call: Arc<Call>) -> Result<Output> {
    let (access, refresh) = match call.input.required("grant_type")?.as_str() {
        "refresh_token" => {
            let token = call.input.required("refresh_token")?;
            let pair = sessions::rotate(&call, &token, asked_scopes(&call)?).await?;
            (pair.access, Some(pair.refresh))
        }
        // RFC 8693 answers a bad token with `invalid_request`, where a refresh has `invalid_grant`.
        EXCHANGE => exchange(&call).await.map_err(refused_as("invalid_request"))?,
        _ => {
            return Err(Error::OAuth(
                "unsupported_grant_type",
                format!("the grants are `refresh_token` and `{EXCHANGE}`"),
            ));
        }
    };
    let mut body = json!({
        "access_token": access.jwt,
        "token_type": "Bearer",
        "issued_token_type": ACCESS_TOKEN,
        "expires_in": (access.expires - (call.authority.state.clock)().seconds()).max(0),
        "scope": access.scope,
    });
    refresh.into_iter().for_each(|refresh| body["refresh_token"] = refresh.jwt.into());
    Ok(Output::json(body).with_header(PRAGMA, "no-cache"))
}

/// Holding a token is the right to revoke it. One that is no good anyway is not an error.
pub async fn revoke(call: Arc<Call>) -> Result<Output> {
    let secret = call.input.required("token")?;
    let (own, jwt) = (call.authority.verify_own(&secret).ok(), jwt_or_none(&call, &secret).await?);
    let revoked = call.run(TxMode::Reading, move |ctx, call| {
        let own_issuer =
            |token: &Verified| token.identity().issuer == call.authority.startup.issuer;
        let refresh = own.as_ref().filter(|token| is_refresh(token));
        match (
            refresh.map(|token| session::session_of(ctx, token)).transpose()?.flatten(),
            &jwt,
            token::find_live(ctx, &secret)?,
        ) {
            (Some(session), ..) => {
                lease::revoke(ctx, &session.row, "its refresh token was revoked")
            }
            (_, Some(token), _) if !(own_issuer(token) && is_refresh(token)) => {
                warrant::revoke_jwt(ctx, token.identity())
            }
            (.., Some(token)) if token.is_batch() => {
                Err(Error::OAuth("unsupported_token_type", "batch tokens cannot be revoked".into()))
            }
            (.., token) => {
                token.map_or(Ok(()), |token| lease::revoke(ctx, &token.row, "by its holder"))
            }
        }
    });
    revoked.await.map(|()| Output::json(json!({})))
}

/// Warrants on the token itself count. Those on a request can't, since this is not its holder's.
pub fn introspect(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let secret = call.input.required("token")?;
    let authority = &call.authority;
    let inactive = || Ok(Output::json(json!({"active": false})));
    if let Some(token) = token::find_live(ctx, &secret)? {
        let identity = check::identity_of(ctx, authority, &token)?;
        if !check::is_active(ctx, authority, &identity)? {
            return inactive();
        }
        return Ok(active(&identity, token.row.expires_at, "Bearer"));
    }
    let Ok(jwt) = authority.verify_own(&secret) else { return inactive() };
    let identity = jwt.identity();
    if !check::is_active(ctx, authority, identity)? {
        return inactive();
    }
    if !is_refresh(&jwt) {
        return Ok(active(identity, Some(identity.expires_at), "Bearer"));
    }
    let session = session::session_of(ctx, &jwt)?;
    if session.is_none_or(|session| refresh::spent_by(&jwt, &session) != Some(0)) {
        return inactive();
    }
    Ok(active(identity, Some(identity.expires_at), "refresh_token"))
}

fn active(identity: &Identity, expires: Option<Time>, token_type: &str) -> Output {
    let mut body = identity.claims.to_json();
    body.extend([
        ("active".into(), json!(true)),
        ("scope".into(), json!(identity.scopes.join(" "))),
        ("exp".into(), json!(expires.map(|at| at.seconds()))),
    ]);
    body.insert("token_type".into(), json!(token_type));
    body.retain(|_, value| !value.is_null());
    Output::json(Value::Object(body))
}

pub fn metadata(_: &mut TxContext<'_, '_>, call: &Call) -> Result<Output> {
    let startup = &call.authority.startup;
    let base = startup.public_url.as_ref().unwrap_or(&startup.issuer).trim_end_matches('/');
    if !base.contains("://") {
        return Err(Error::NoRoute(
            "there is no metadata until `authority.issuer` or `public_url` is a URL",
        ));
    }
    Ok(Output::json(json!({
        "issuer": startup.issuer,
        "jwks_uri": format!("{base}/.well-known/jwks.json"),
        "token_endpoint": format!("{base}/oauth/token"),
        "revocation_endpoint": format!("{base}/oauth/revoke"),
        "introspection_endpoint": format!("{base}/oauth/introspect"),
        "grant_types_supported": ["refresh_token", EXCHANGE],
        "response_types_supported": ["none"],
        "token_endpoint_auth_methods_supported": ["none"],
        "revocation_endpoint_auth_methods_supported": ["none"],
        "introspection_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post", "Bearer"],
    })))
}

/// Gives a token's refusal another code. The audit log keeps the cause.
pub fn refused_as(code: &'static str) -> impl Fn(Error) -> Error {
    move |error| match error {
        Error::Token(denial) if denial.code() != Code::StateUnavailable => {
            Error::Coded(code, denial)
        }
        other => other,
    }
}

pub fn asked_scopes(call: &Call) -> Result<Option<Vec<String>>> {
    Ok(call.input.words("scope")?.filter(|scopes| !scopes.is_empty()))
}

/// `None` for a token that is forged or long expired. Not knowing is still an error, so that it can
/// be tried again.
async fn jwt_or_none(call: &Call, token: &str) -> Result<Option<Arc<Verified>>> {
    let horizon = (call.authority.state.clock)().minus(MAX_LEEWAY);
    match call.authority.verify_to_revoke(token).await {
        Err(Error::Invalid(_)) => Ok(None),
        other => {
            other.map(|token| Some(token).filter(|token| token.identity().expires_at > horizon))
        }
    }
}
