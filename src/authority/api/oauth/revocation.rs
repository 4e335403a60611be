//! Serves `/oauth/revoke` (RFC 7009). Whoever holds a token may revoke it.

use std::sync::Arc;

use crate::api_types::Empty;
use crate::api_types::oauth::TokenParameter;
use crate::authority::api::{Call, Output};
use crate::authority::context::TxMode;
use crate::authority::session::{self, is_refresh};
use crate::authority::warrant::revocation;
use crate::authority::{Authority, Error, Result, TxContext, lease, token};
use crate::jwt::Verified;

/// A token that is invalid or has already ended is not an error.
pub async fn revoke(call: Arc<Call>) -> Result<Output> {
    let request = TokenParameter { token: call.input.required("token")? };
    let jwt = revocable_jwt(&call, &request.token).await?;
    let revoked = call.run(TxMode::Reading, move |ctx, call| match &jwt {
        Some(jwt) => revoke_jwt(ctx, &call.authority, jwt),
        None => revoke_opaque(ctx, &request.token),
    });
    revoked.await?;
    Ok(Output::json(Empty {}))
}

/// A refresh token ends its session. An access token ends only itself, because a client may well
/// revoke a token that it has just exchanged.
fn revoke_jwt(ctx: &mut TxContext<'_, '_>, authority: &Authority, jwt: &Verified) -> Result<()> {
    let identity = jwt.identity();
    if identity.issuer == authority.startup.issuer && is_refresh(jwt) {
        return match session::session_of(ctx, jwt)? {
            Some(session) => lease::revoke(ctx, &session.row, "its refresh token was revoked"),
            None => ctx.wait_for_earlier_changes(),
        };
    }
    if lease::may_be_live(ctx, identity.expires_at) {
        revocation::list_token(ctx, identity)?;
    }
    Ok(())
}

fn revoke_opaque(ctx: &mut TxContext<'_, '_>, secret: &str) -> Result<()> {
    match token::find_live(ctx, secret)? {
        Some(token) if token.is_batch() => {
            Err(Error::OAuth("unsupported_token_type", "batch tokens cannot be revoked".into()))
        }
        Some(token) => lease::revoke(ctx, &token.row, "by its holder"),
        None => ctx.wait_for_earlier_changes(),
    }
}

/// Returns `None` for a token that is forged, or is no JWT. If the token can't be verified at the
/// moment, this returns the error, so that the client tries again.
async fn revocable_jwt(call: &Call, token: &str) -> Result<Option<Arc<Verified>>> {
    match call.authority.verify_to_revoke(token).await {
        Ok(jwt) => Ok(Some(jwt)),
        Err(Error::Invalid(_)) => Ok(None),
        Err(error) => Err(error),
    }
}
