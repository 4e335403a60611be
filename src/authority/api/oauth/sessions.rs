//! Serves `/tokens` and the routes under `/authn/`, which open, refresh and end login sessions.

use std::sync::Arc;

use http::StatusCode;

use crate::api_types::Moment;
use crate::api_types::sessions::{
    LogoutRequest, OpenSessionRequest, RefreshRequest, TokenPair, TokenTransport,
};
use crate::authority::api::input::Cidrs;
use crate::authority::api::{ApiRequest, Call, Input, Output, cookies};
use crate::authority::context::TxMode;
use crate::authority::error::require;
use crate::authority::session::{
    self, SessionRequest, SignedPair, check_claims, is_refresh, refresh,
};
use crate::authority::token::{Caller, caller, check};
use crate::authority::{Error, Result, TxContext, lease};
use crate::jwt::Purpose;
use crate::policy::denial::Denial;
use crate::policy::revocation::RevocationSource;
use crate::policy::time::Time;

/// How a reply writes the expiries of its tokens.
#[derive(Clone, Copy)]
enum TimeFormat {
    UnixSeconds,
    Rfc3339,
}

/// Whether a request to `/tokens` is a refresh, for which the refresh token is the only credential.
pub fn is_refresh_request(request: &ApiRequest) -> Result<bool> {
    let input = &request.input;
    read_transport(input)?;
    let subject = read_subject(input)?;
    Ok(input.text("refreshToken")?.is_some() && subject.is_none())
}

/// Opens a session for a user whom the caller, a login service, has authenticated.
pub fn open(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    caller::refuse_untrusted_login(ctx, caller)?;
    let request = read_open_request(&call.input)?;
    check_claims(&request.claims)?;
    call.input.refuse_unread()?;
    let transport = request.token_transport.unwrap_or(TokenTransport::Body);
    let opening = SessionRequest {
        subject: request.sub,
        tenant: request.tenant,
        profile: request.profile,
        audience: request.audience,
        scopes: request.scope,
        claims: request.claims,
        bound_cidrs: request.bound_cidrs,
        outside: None,
    };
    let pair = session::open(ctx, &call.authority, opening)?;
    if transport == TokenTransport::Cookie {
        cookies::check_size(&pair)?;
    }
    Ok(deliver(call, &pair, transport, TimeFormat::UnixSeconds).with_status(StatusCode::CREATED))
}

/// Serves a refresh that was sent to `/tokens`.
pub async fn refresh_at_tokens(call: Arc<Call>) -> Result<Output> {
    let request = read_refresh_request(&call.input)?;
    let transport = request.token_transport.unwrap_or(TokenTransport::Body);
    // Otherwise a form on another site could log the browser in to a session of that site's choice.
    if transport == TokenTransport::Cookie {
        cookies::refuse_other_sites(&call)?;
    }
    let token = request.refresh_token.ok_or(Denial::TokenMissing)?;
    let pair = rotate(&call, &token, None).await?;
    Ok(deliver(&call, &pair, transport, TimeFormat::UnixSeconds).with_status(StatusCode::CREATED))
}

pub async fn refresh(call: Arc<Call>) -> Result<Output> {
    let request = read_refresh_request(&call.input)?;
    let transport = match request.token_transport {
        Some(transport) => transport,
        None if request.refresh_token.is_some() => TokenTransport::Body,
        None => TokenTransport::Cookie,
    };
    // A token from a cookie is never answered in the body, where a script could read the new pair.
    let token = match transport {
        TokenTransport::Body => request.refresh_token,
        TokenTransport::Cookie => cookies::read(&call, cookies::REFRESH)?,
    };
    let pair = rotate(&call, &token.ok_or(Denial::TokenMissing)?, None).await?;
    Ok(deliver(&call, &pair, transport, TimeFormat::Rfc3339))
}

/// Any genuine token of a session can end the session, even a token that is expired or spent.
pub async fn log_out(call: Arc<Call>) -> Result<Output> {
    let token = match call.authority.verify_own(&logout_token(&call)?) {
        Ok(token) => token,
        Err(error) => error.outside_validity.ok_or(error.denial)?,
    };
    let ended = call.run(TxMode::Reading, move |ctx, _| match session::session_of(ctx, &token)? {
        Some(session) => lease::revoke(ctx, &session.row, "logout"),
        None => Ok(()),
    });
    ended.await?;
    Ok(logged_out(&call))
}

/// This also ends the sessions on the user's other devices, so it needs a token that is still valid.
pub async fn log_out_everywhere(call: Arc<Call>) -> Result<Output> {
    let token = call.authority.verify_own(&logout_token(&call)?).map_err(|error| error.denial)?;
    let ended = call.run(TxMode::Reading, move |ctx, call| {
        let session = session::session_of(ctx, &token)?
            .ok_or(Denial::Revoked(RevocationSource::AtAuthority))?;
        check::check_logout(ctx, &call.authority, &token)?;
        let is_delegated = token.identity().claims.get("act").is_some();
        let is_spent =
            is_refresh(&token) && refresh::generations_behind(&token, &session) != Some(0);
        if is_delegated || is_spent {
            return Err(Denial::invalid("the token is spent, or is held by a service").into());
        }
        session::log_out_everywhere(ctx, &session.data.tenant, &session.data.subject)
    });
    ended.await?;
    Ok(logged_out(&call))
}

/// Spends a refresh token. Its signature is checked first, so only a genuine token reaches the
/// writer.
pub(super) async fn rotate(
    call: &Call,
    token: &str,
    scopes: Option<Vec<String>>,
) -> Result<SignedPair> {
    call.authority.catch_up().await?;
    let token =
        call.authority.verify_own_as(token, Purpose::Refresh).map_err(|error| error.denial)?;
    let authority = call.authority.clone();
    let rotated = call.authority.run(TxMode::Writing, Some(call.origin.clone()), move |ctx| {
        refresh::rotate(ctx, &authority, &token, scopes.as_deref())
    });
    rotated.await
}

fn read_open_request(input: &Input) -> Result<OpenSessionRequest> {
    require(input.text("refreshToken")?.is_none(), "give either `sub` or `refreshToken`")?;
    Ok(OpenSessionRequest {
        sub: read_subject(input)?.ok_or_else(|| Error::invalid("`sub` is missing"))?,
        tenant: input.text("tenant")?,
        profile: input.text("profile")?,
        audience: input.words("audience")?.unwrap_or_default(),
        scope: input.words("scope")?.unwrap_or_default(),
        claims: input.or_default("claims")?,
        bound_cidrs: input.or_default::<Cidrs>("bound_cidrs")?.0,
        token_transport: read_transport(input)?,
    })
}

fn read_refresh_request(input: &Input) -> Result<RefreshRequest> {
    Ok(RefreshRequest {
        refresh_token: input.text("refreshToken")?,
        token_transport: read_transport(input)?,
    })
}

fn read_subject(input: &Input) -> Result<Option<String>> {
    Ok(input.text("sub")?.or(input.text("user_id")?))
}

fn read_transport(input: &Input) -> Result<Option<TokenTransport>> {
    match input.text("tokenTransport")?.as_deref() {
        None => Ok(None),
        Some("body") => Ok(Some(TokenTransport::Body)),
        Some("cookie") => Ok(Some(TokenTransport::Cookie)),
        Some(_) => Err(Error::invalid("`tokenTransport` is `body` or `cookie`")),
    }
}

fn deliver(
    call: &Call,
    pair: &SignedPair,
    transport: TokenTransport,
    format: TimeFormat,
) -> Output {
    let moment = |seconds: i64| match format {
        TimeFormat::UnixSeconds => Moment::UnixSeconds(seconds.into()),
        TimeFormat::Rfc3339 => Time::from_seconds(seconds).into(),
    };
    let mut reply = TokenPair {
        token_transport: transport,
        access_token: None,
        refresh_token: None,
        access_token_expiration: moment(pair.access.expires),
        refresh_token_expiration: moment(pair.refresh.expires),
    };
    match transport {
        TokenTransport::Cookie => cookies::set(Output::json(reply), call, pair),
        TokenTransport::Body => {
            reply.access_token = Some(pair.access.jwt.clone());
            reply.refresh_token = Some(pair.refresh.jwt.clone());
            Output::json(reply)
        }
    }
}

/// The access token or the refresh token, from the body, the `Authorization` header or a cookie.
fn logout_token(call: &Call) -> Result<String> {
    call.input.ignore(&["tokenTransport"]);
    let request = LogoutRequest {
        refresh_token: call.input.text("refreshToken")?,
        access_token: call.input.text("accessToken")?,
    };
    if let Some(token) = request.refresh_token.or(request.access_token) {
        return Ok(token);
    }
    if let Some(token) = call.bearer() {
        return Ok(token.into());
    }
    let refresh_cookie = cookies::read(call, cookies::REFRESH)?;
    let access_cookie = cookies::read(call, cookies::ACCESS)?;
    Ok(refresh_cookie.or(access_cookie).ok_or(Denial::TokenMissing)?)
}

/// Another site may end a session whose token it holds, but may not clear the browser's cookies.
fn logged_out(call: &Call) -> Output {
    if cookies::is_cross_site(call) {
        return Output::empty();
    }
    cookies::clear(Output::empty(), call)
}
