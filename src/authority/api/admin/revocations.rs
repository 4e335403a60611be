//! Serves `/v1/revocations`, which revokes one token that is given whole or by an id.

use crate::api_types::Moment;
use crate::api_types::revocations::{RevocationRequest, RevokeRequest};
use crate::authority::api::access::{AfterCommit, Prechecked};
use crate::authority::api::{ApiRequest, Call, Input, Output};
use crate::authority::lineage::Tie;
use crate::authority::token::Caller;
use crate::authority::warrant::{self, revocation};
use crate::authority::{Error, Result, TxContext};
use crate::config::scalars;
use crate::jwt::has_jwt_shape;
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;

pub fn names_a_jwt(request: &ApiRequest) -> Result<bool> {
    Ok(request.input.text("token")?.is_some_and(|token| has_jwt_shape(&token)))
}

/// Revokes a JWT, which has to be verified before the transaction.
pub async fn revoke_jwt(prechecked: Prechecked) -> Result<Output> {
    let jwt = prechecked.request().input.required("token")?;
    let jwt = prechecked.verify_to_revoke(&jwt).await?;
    let revoked = prechecked.commit_ending(move |ctx, _, call| {
        let request = read_request(&call.input)?;
        revocation::revoke_jwt(ctx, &jwt, reach(&request))
    });
    Ok(Output::empty().with_warnings(revoked.await?.warning()))
}

/// Revokes an opaque token, or any token by an id.
pub fn revoke(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<AfterCommit> {
    let authority = &call.authority;
    let request = read_request(&call.input)?;
    let reach = reach(&request);
    let mut warnings = Vec::new();
    let progress = match request.token {
        RevocationRequest::Token { token } => {
            revocation::revoke_opaque(ctx, authority, &token, reach)?
        }
        RevocationRequest::Accessor { accessor } => {
            revocation::revoke_accessor(ctx, authority, &accessor, reach)?
        }
        RevocationRequest::RevocationId { revocation_id, expires } => {
            revocation::revoke_id(ctx, parse_id(&revocation_id)?, parse_expiry(&expires)?, reach)?
        }
        RevocationRequest::TokenId { issuer, token_id, expires } => {
            warnings.extend(warrant::issuer_warning(authority, &issuer));
            let expires = parse_expiry(&expires)?;
            revocation::revoke_token_id(ctx, authority, &issuer, &token_id, expires, reach)?
        }
    };
    Ok(AfterCommit::new(move |authorized| async move {
        warnings.extend(authorized.ended(progress).await?.warning());
        Ok(Output::empty().with_warnings(warnings))
    }))
}

fn reach(request: &RevokeRequest) -> Tie {
    if request.with_logins { Tie::Login } else { Tie::Orphan }
}

fn read_request(input: &Input) -> Result<RevokeRequest> {
    Ok(RevokeRequest { token: read_token(input)?, with_logins: input.or_default("with_logins")? })
}

fn read_token(input: &Input) -> Result<RevocationRequest> {
    let token = input.text("token")?;
    let revocation_id = input.text("revocation_id")?;
    // A client may send the issuer with every form of this request.
    input.ignore(&["issuer"]);
    let expires = || input.required("expires").map(Moment::Text);
    if let Some(token) = token {
        return Ok(RevocationRequest::Token { token });
    }
    if let Some(revocation_id) = revocation_id {
        // A malformed id is reported before a missing expiry.
        parse_id(&revocation_id)?;
        return Ok(RevocationRequest::RevocationId { revocation_id, expires: expires()? });
    }
    if let Some(accessor) = input.text("accessor")? {
        return Ok(RevocationRequest::Accessor { accessor });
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
