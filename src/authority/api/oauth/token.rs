//! Serves `/oauth/token`, with the grants for a refresh (RFC 6749) and an exchange (RFC 8693).
//!
//! The route is public, because each grant holds its own credentials. A service that acts for a
//! user sends its token as `actor_token`, and not as the caller's token.

use std::sync::Arc;

use http::header::PRAGMA;

use super::error_code::with_code;
use super::exchange::{Tokens, exchange};
use super::sessions;
use crate::api_types::oauth::{
    ExchangeGrant, RefreshGrant, TOKEN_EXCHANGE, TokenReply, TokenRequest,
};
use crate::authority::api::{Call, Input, Output};
use crate::authority::error::require;
use crate::authority::{Error, Result};

const ACCESS_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:access_token";
const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";

pub async fn grant(call: Arc<Call>) -> Result<Output> {
    let Tokens { access, refresh } = match read_request(&call.input)? {
        TokenRequest::Refresh(RefreshGrant { refresh_token, scope }) => {
            let scopes = (!scope.is_empty()).then_some(scope);
            sessions::rotate(&call, &refresh_token, scopes).await?.into()
        }
        // RFC 8693 answers a bad token with `invalid_request`, where a refresh has `invalid_grant`.
        TokenRequest::Exchange(grant) => {
            exchange(&call, grant).await.map_err(|error| with_code(error, "invalid_request"))?
        }
    };
    let now = (call.authority.state.clock)();
    let reply = TokenReply {
        access_token: access.jwt,
        token_type: "Bearer".into(),
        issued_token_type: ACCESS_TOKEN_TYPE.into(),
        expires_in: (access.expires - now.seconds()).max(0),
        scope: access.scope,
        refresh_token: refresh.map(|refresh| refresh.jwt),
    };
    Ok(Output::json(reply).with_header(PRAGMA, "no-cache"))
}

fn read_request(input: &Input) -> Result<TokenRequest> {
    match input.required("grant_type")?.as_str() {
        "refresh_token" => Ok(TokenRequest::Refresh(RefreshGrant {
            refresh_token: input.required("refresh_token")?,
            scope: input.words("scope")?.unwrap_or_default(),
        })),
        TOKEN_EXCHANGE => Ok(TokenRequest::Exchange(ExchangeGrant {
            subject_token_type: read_token_type(input, "subject_token_type")?,
            actor_token_type: read_token_type(input, "actor_token_type")?,
            requested_token_type: read_token_type(input, "requested_token_type")?,
            subject_token: input.required("subject_token")?,
            area: input.text("area")?,
            actor_token: input.text("actor_token")?,
            scope: input.words("scope")?.unwrap_or_default(),
            profile: input.text("profile")?,
            audience: input.words("audience")?.unwrap_or_default(),
            resource: input.words("resource")?.unwrap_or_default(),
        })),
        _ => Err(Error::OAuth(
            "unsupported_grant_type",
            format!("the grants are `refresh_token` and `{TOKEN_EXCHANGE}`"),
        )),
    }
}

fn read_token_type(input: &Input, name: &'static str) -> Result<Option<String>> {
    let token_type = input.text(name)?;
    require(
        matches!(token_type.as_deref(), None | Some(ACCESS_TOKEN_TYPE | JWT_TYPE)),
        format!("`{name}` is `{ACCESS_TOKEN_TYPE}` or `{JWT_TYPE}`"),
    )?;
    Ok(token_type)
}
