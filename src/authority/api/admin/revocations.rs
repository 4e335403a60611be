//! Serves `/v1/revocations`, which revokes one token that is given whole or by an id.

use serde_json::json;

use crate::api_types::Moment;
use crate::api_types::revocations::RevocationRequest;
use crate::authority::api::access::{AfterCommit, Prechecked};
use crate::authority::api::{ApiRequest, Call, Input, Output};
use crate::authority::error::require;
use crate::authority::lease::{self, leased_jwt};
use crate::authority::session::{self, is_refresh};
use crate::authority::token::{self, Caller, TokenLookup, check};
use crate::authority::{Authority, Error, Result, TxContext, warrant};
use crate::config::scalars;
use crate::jwt::{Verified, has_jwt_shape};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::state::State;

pub fn names_a_jwt(request: &ApiRequest) -> Result<bool> {
    Ok(request.input.text("token")?.is_some_and(|token| has_jwt_shape(&token)))
}

/// Revokes a JWT, which has to be verified before the transaction.
pub async fn revoke_jwt(prechecked: Prechecked) -> Result<Output> {
    let jwt = prechecked.request().input.required("token")?;
    let jwt = prechecked.verify_to_revoke(&jwt).await?;
    let revoked = prechecked.commit(move |ctx, _, call| {
        read_request(&call.input)?;
        revoke_verified(ctx, &jwt)?;
        // An error in the warning must not undo the revocation, so it is returned as a value.
        Ok(issuer_warning(&call.authority.state, &call.input))
    });
    let warning = revoked.await??;
    Ok(Output::empty().with_warnings(warning))
}

/// Revokes an opaque token, or any token by an id.
pub fn revoke(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<AfterCommit> {
    match read_request(&call.input)? {
        RevocationRequest::Token { token } => revoke_opaque(ctx, &call.authority, &token)?,
        RevocationRequest::RevocationId { revocation_id, expires } => {
            warrant::revoke_id(ctx, parse_id(&revocation_id)?, parse_expiry(&expires)?, json!({}))?;
        }
        RevocationRequest::TokenId { issuer, token_id, expires } => {
            let expires = parse_expiry(&expires)?;
            warrant::revoke_token_id(ctx, &call.authority, &issuer, &token_id, expires)?;
        }
    }
    Ok(AfterCommit::new(|authorized| async move {
        let warning = issuer_warning(authorized.state(), &authorized.request().input)?;
        Ok(Output::empty().with_warnings(warning))
    }))
}

fn read_request(input: &Input) -> Result<RevocationRequest> {
    let token = input.text("token")?;
    let revocation_id = input.text("revocation_id")?;
    let expires = || input.required("expires").map(Moment::Text);
    if let Some(token) = token {
        return Ok(RevocationRequest::Token { token });
    }
    if let Some(revocation_id) = revocation_id {
        // A malformed id is reported before a missing expiry.
        parse_id(&revocation_id)?;
        return Ok(RevocationRequest::RevocationId { revocation_id, expires: expires()? });
    }
    Ok(RevocationRequest::TokenId {
        issuer: input.required("issuer")?,
        token_id: input.required("token_id")?,
        expires: expires()?,
    })
}

fn parse_id(text: &str) -> Result<RevocationId> {
    text.parse().map_err(Error::invalid)
}

fn parse_expiry(expires: &Moment) -> Result<Time> {
    scalars::expiry(&expires.to_string())
        .map_err(|cause| Error::invalid(format!("`expires`: {cause}")))
}

fn revoke_verified(ctx: &mut TxContext<'_, '_>, jwt: &Verified) -> Result<()> {
    match session::session_of(ctx, jwt)? {
        Some(session) if is_refresh(jwt) => {
            lease::revoke(ctx, &session.row, "its refresh token was revoked")
        }
        Some(_) | None => warrant::revoke_jwt(ctx, jwt.identity()),
    }
}

fn revoke_opaque(ctx: &mut TxContext<'_, '_>, authority: &Authority, secret: &str) -> Result<()> {
    match token::find_live(ctx, secret)? {
        Some(token) if token.is_batch() => {
            leased_jwt::revoke_held_by(ctx, &token.row.handle)?;
            warrant::revoke_jwt(ctx, &check::identity_of(ctx, authority, &token)?)
        }
        Some(token) => lease::revoke(ctx, &token.row, "on request"),
        // A token that has ended needs nothing more. A mistyped token must not pass for revoked.
        None if ctx.keyring.may_have_issued(secret) => ctx.wait_for_earlier_changes(),
        None => require(
            !matches!(token::find(ctx, secret)?, TokenLookup::Unknown),
            "`token` is neither a JWT nor one of this authority's tokens",
        ),
    }
}

/// Warns if `issuer` is almost the name of a known issuer. This is not an error, because gates may
/// trust issuers that the authority doesn't know.
fn issuer_warning(state: &State, input: &Input) -> Result<Option<String>> {
    let Some(issuer) = input.text("issuer")? else { return Ok(None) };
    let snapshot = state.snapshot.load();
    Ok(snapshot.verifier.similar_issuer(&issuer).map(|meant| {
        format!("`issuer` is not exactly {meant:?}, so no token of that issuer's is revoked")
    }))
}
