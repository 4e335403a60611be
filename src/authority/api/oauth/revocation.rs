//! Serves `/oauth/revoke` (RFC 7009). Whoever holds a token may revoke it.

use std::sync::Arc;

use crate::api_types::Empty;
use crate::api_types::oauth::TokenParameter;
use crate::authority::api::{Call, Output};
use crate::authority::context::TxMode;
use crate::authority::session::{self, is_refresh};
use crate::authority::{Error, Result, lease, token, warrant};
use crate::config::MAX_LEEWAY;
use crate::jwt::Verified;

/// A token that is invalid or has already ended is not an error.
pub async fn revoke(call: Arc<Call>) -> Result<Output> {
    let request = TokenParameter { token: call.input.required("token")? };
    let own_jwt = call.authority.verify_own(&request.token).ok();
    let any_jwt = revocable_jwt(&call, &request.token).await?;
    let revoked = call.run(TxMode::Reading, move |ctx, call| {
        let session = match &own_jwt {
            Some(jwt) if is_refresh(jwt) => session::session_of(ctx, jwt)?,
            Some(_) | None => None,
        };
        let opaque_token = token::find_live(ctx, &request.token)?;
        if let Some(session) = session {
            return lease::revoke(ctx, &session.row, "its refresh token was revoked");
        }
        if let Some(jwt) = &any_jwt {
            let is_own = jwt.identity().issuer == call.authority.startup.issuer;
            // Without its session, one of our refresh tokens is already useless.
            if !(is_own && is_refresh(jwt)) {
                return warrant::revoke_jwt(ctx, jwt.identity());
            }
        }
        match opaque_token {
            Some(token) if token.is_batch() => {
                Err(Error::OAuth("unsupported_token_type", "batch tokens cannot be revoked".into()))
            }
            Some(token) => lease::revoke(ctx, &token.row, "by its holder"),
            None => Ok(()),
        }
    });
    revoked.await?;
    Ok(Output::json(Empty {}))
}

/// Returns `None` for a token that is forged or long expired. If the token can't be verified at the
/// moment, this returns the error, so that the client tries again.
async fn revocable_jwt(call: &Call, token: &str) -> Result<Option<Arc<Verified>>> {
    let horizon = (call.authority.state.clock)().minus(MAX_LEEWAY);
    match call.authority.verify_to_revoke(token).await {
        Ok(jwt) if jwt.identity().expires_at > horizon => Ok(Some(jwt)),
        Ok(_) | Err(Error::Invalid(_)) => Ok(None),
        Err(error) => Err(error),
    }
}
