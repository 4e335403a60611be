//! Serves `/tokens` and the routes under `/authn/`, which open, refresh and end login sessions.

use std::sync::Arc;

use http::StatusCode;
use serde_json::{Map, Value};

use crate::api_types::Moment;
use crate::api_types::sessions::{
    AreaReply, AreaRequest, LogoutRequest, OpenSessionRequest, RefreshRequest, TokenPair,
    TokenTransport,
};
use crate::authority::api::input::Cidrs;
use crate::authority::api::{ApiRequest, Call, Input, Output, cookies};
use crate::authority::context::TxMode;
use crate::authority::error::require;
use crate::authority::session::{
    self, Session, SessionRequest, SignedPair, check_claims, exchange, is_refresh, refresh,
};
use crate::authority::token::{Caller, caller, check};
use crate::authority::{Error, Result, TxContext, lease};
use crate::jwt::{Purpose, Verified};
use crate::policy::denial::Denial;
use crate::policy::revocation::RevocationSource;
use crate::policy::time::Time;

const MAX_LOGOUT_COOKIES: usize = 16;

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
        ..SessionRequest::default()
    };
    let pair = session::open(ctx, &call.authority, caller, opening)?;
    if transport == TokenTransport::Cookie {
        cookies::check_size(&pair.access)?;
        cookies::check_size(&pair.refresh)?;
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

/// Changes the area of a session whose tokens are in cookies, where no script can read them.
pub async fn enter_area(call: Arc<Call>) -> Result<Output> {
    let request = AreaRequest {
        area: call.input.required("area")?,
        scope: call.input.words("scope")?.unwrap_or_default(),
    };
    call.input.ignore(&["tokenTransport"]);
    call.input.refuse_unread()?;
    let token = cookies::read(&call, cookies::ACCESS)?.ok_or(Denial::TokenMissing)?;
    let token =
        call.authority.verify_own_as(&token, Purpose::Access).map_err(|error| error.denial)?;
    let area = request.area.clone();
    let entered = call.run(TxMode::Writing, move |ctx, call| {
        let scopes = (!request.scope.is_empty()).then_some(request.scope.as_slice());
        let access = exchange::enter_area(ctx, &call.authority, &token, &request.area, scopes)?;
        cookies::check_size(&access)?;
        Ok(access)
    });
    let access = entered.await?;
    let reply = AreaReply {
        token_transport: TokenTransport::Cookie,
        area,
        access_token_expiration: Time::from_seconds(access.expires).into(),
    };
    Ok(cookies::set_access(Output::json(reply), &call, &access))
}

/// Any genuine token of a session can end the session, even a token that is expired or spent.
pub async fn log_out(call: Arc<Call>) -> Result<Output> {
    let tokens = logout_tokens(&call, |token| match call.authority.verify_own(token) {
        Ok(token) => Ok(token),
        Err(error) => error.outside_validity.ok_or(error.denial),
    })?;
    let ended = call.run(TxMode::Reading, move |ctx, _| {
        // The tokens are usually from one session, so all are looked up before any session ends.
        let mut sessions = Vec::new();
        for token in &tokens {
            match session::session_of(ctx, token)? {
                Some(session) => sessions.push(session),
                None => ctx.wait_for_earlier_changes()?,
            }
        }
        for session in sessions {
            lease::revoke(ctx, &session.row, "logout")?;
        }
        Ok(())
    });
    ended.await?;
    Ok(logged_out(&call))
}

/// This also ends the sessions on the user's other devices, so it needs a token that is still
/// valid.
pub async fn log_out_everywhere(call: Arc<Call>) -> Result<Output> {
    let tokens = logout_tokens(&call, |token| {
        call.authority.verify_own(token).map_err(|error| error.denial)
    })?;
    let ended = call.run(TxMode::Reading, move |ctx, call| {
        let mut sessions = Vec::new();
        let mut refusal = None;
        for token in &tokens {
            match check_logout_everywhere(ctx, call, token) {
                Ok(session) => sessions.push(session),
                Err(Error::Token(denial)) => refusal = refusal.or(Some(denial)),
                Err(error) => return Err(error),
            }
        }
        if sessions.is_empty() {
            return Err(refusal.unwrap_or(Denial::TokenMissing).into());
        }
        for session in sessions {
            session::log_out_everywhere(ctx, &session.data.tenant, &session.data.subject)?;
        }
        Ok(())
    });
    ended.await?;
    Ok(logged_out(&call))
}

/// Returns the session of a token that may end all of its user's sessions.
fn check_logout_everywhere(
    ctx: &mut TxContext<'_, '_>,
    call: &Call,
    token: &Verified,
) -> Result<Session> {
    let session =
        session::session_of(ctx, token)?.ok_or(Denial::Revoked(RevocationSource::AtAuthority))?;
    check::check_logout(ctx, &call.authority, token)?;
    let is_delegated = token.identity().claims.get("act").is_some();
    let is_spent = is_refresh(token) && refresh::generations_behind(token, &session) != Some(0);
    if is_delegated || is_spent {
        return Err(Denial::invalid("the token is spent, or is held by a service").into());
    }
    Ok(session)
}

/// Spends a refresh token. Its signature is checked first, so only a genuine token reaches the
/// writer.
pub(super) async fn rotate(
    call: &Call,
    token: &str,
    scopes: Option<Vec<String>>,
) -> Result<SignedPair> {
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
    let mut claims: Map<String, Value> = input.or_default("claims")?;
    // Without `sub`, `user_id` is the subject. With `sub`, it is a second name, which is kept.
    if input.text("sub")?.is_some()
        && let Some(user_id) = input.get::<Value>("user_id")?
    {
        let kept = claims.entry("user_id").or_insert(user_id.clone());
        require(*kept == user_id, "`user_id` differs from the `user_id` in `claims`")?;
    }
    Ok(OpenSessionRequest {
        sub: read_subject(input)?.ok_or_else(|| Error::invalid("`sub` is missing"))?,
        tenant: input.text("tenant")?,
        profile: input.text("profile")?,
        audience: input.words("audience")?.unwrap_or_default(),
        scope: input.words("scope")?.unwrap_or_default(),
        claims,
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

/// Returns those of a logout's tokens that `verify` accepts, or the first refusal if there is none.
fn logout_tokens(
    call: &Call,
    verify: impl Fn(&str) -> Result<Arc<Verified>, Denial>,
) -> Result<Vec<Arc<Verified>>> {
    let mut verified = Vec::new();
    let mut refusal = None;
    for token in presented_tokens(call)? {
        match verify(&token) {
            Ok(token) => verified.push(token),
            Err(denial) => refusal = refusal.or(Some(denial)),
        }
    }
    if verified.is_empty() {
        return Err(refusal.unwrap_or(Denial::TokenMissing).into());
    }
    Ok(verified)
}

/// The token in the body or in the `Authorization` header, or else those in the cookies. A stray
/// cookie of the same name must not keep a user from logging out, so all cookies count.
fn presented_tokens(call: &Call) -> Result<Vec<String>> {
    call.input.ignore(&["tokenTransport"]);
    let request = LogoutRequest {
        refresh_token: call.input.text("refreshToken")?,
        access_token: call.input.text("accessToken")?,
    };
    let sent = request.refresh_token.or(request.access_token);
    if let Some(token) = sent.or(call.bearer().map(String::from)) {
        return Ok(vec![token]);
    }
    let mut tokens = cookies::read_all(call, cookies::REFRESH)?;
    tokens.extend(cookies::read_all(call, cookies::ACCESS)?);
    // Each token costs a signature check.
    tokens.truncate(MAX_LOGOUT_COOKIES);
    Ok(tokens)
}

/// Another site may end a session whose token it holds, but may not clear the browser's cookies.
fn logged_out(call: &Call) -> Output {
    if cookies::is_cross_site(call) {
        return Output::empty();
    }
    cookies::clear(Output::empty(), call)
}
