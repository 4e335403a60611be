//! Serves `/oauth/introspect` (RFC 7662).
//!
//! Warrants on the token itself count. Warrants on a request can't count, because this request is
//! not from the token's holder.

use crate::api_types::oauth::{Introspection, TokenParameter};
use crate::authority::api::{Call, Output};
use crate::authority::session::{self, is_refresh, refresh};
use crate::authority::token::{self, Caller, check};
use crate::authority::{Authority, Result, TxContext};
use crate::policy::identity::Identity;
use crate::policy::time::Time;

/// The members that the reply sets itself. A token's claims of the same names are left out.
const OWN_MEMBERS: [&str; 4] = ["active", "scope", "exp", "token_type"];

pub fn introspect(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let request = TokenParameter { token: call.input.required("token")? };
    let inactive = Introspection { active: false, ..Introspection::default() };
    Ok(Output::json(if_active(ctx, &call.authority, &request.token)?.unwrap_or(inactive)))
}

fn if_active(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    secret: &str,
) -> Result<Option<Introspection>> {
    if let Some(token) = token::find_live(ctx, secret)? {
        let identity = check::identity_of(ctx, authority, &token)?;
        if !check::is_active(ctx, authority, &identity)? {
            return Ok(None);
        }
        return Ok(Some(describe(&identity, token.row.expires_at, "Bearer")));
    }
    let Ok(jwt) = authority.verify_own(secret) else { return Ok(None) };
    let identity = jwt.identity();
    if !check::is_active(ctx, authority, identity)? {
        return Ok(None);
    }
    if !is_refresh(&jwt) {
        return Ok(Some(describe(identity, Some(identity.expires_at), "Bearer")));
    }
    let session = session::session_of(ctx, &jwt)?;
    if session.is_none_or(|session| refresh::generations_behind(&jwt, &session) != Some(0)) {
        return Ok(None);
    }
    Ok(Some(describe(identity, Some(identity.expires_at), "refresh_token")))
}

fn describe(identity: &Identity, expires: Option<Time>, token_type: &str) -> Introspection {
    let mut claims = identity.claims.to_json();
    claims.retain(|name, value| !value.is_null() && !OWN_MEMBERS.contains(&name.as_str()));
    Introspection {
        active: true,
        scope: Some(identity.scopes.join(" ")),
        exp: expires.map(Time::seconds),
        token_type: Some(token_type.into()),
        claims,
    }
}
