//! `/tokens` and `/authn/`: opening, refreshing and ending login sessions.

use std::sync::Arc;

use http::StatusCode;
use serde_json::{Value, json};

use crate::authority::api::{Call, Output, cookies};
use crate::authority::context::TxMode;
use crate::authority::error::require;
use crate::authority::session::{self, Opening, Pair, check_claims, is_refresh, refresh};
use crate::authority::token::{Caller, caller, check};
use crate::authority::{Error, Result, TxContext, lease};
use crate::jwt::{Purpose, Verified};
use crate::policy::denial::Denial;
use crate::policy::revocation::RevocationSource;
use crate::policy::time::Time;

#[derive(Clone, Copy, PartialEq)]
enum Transport {
    Body,
    Cookie,
}

/// For a login service; or, with only a refresh token, for whoever holds that.
pub async fn issue(call: Arc<Call>) -> Result<Output> {
    let (input, transport) = (&call.input, transport(&call)?.unwrap_or(Transport::Body));
    let subject = input.text("sub")?.or(input.text("user_id")?);
    let pair = match (input.text("refreshToken")?, subject) {
        (Some(token), None) => {
            // Or another site's form could log the browser in to a session of its own.
            if transport == Transport::Cookie {
                cookies::refuse_other_sites(&call)?;
            }
            rotate(&call, &token, None).await?
        }
        (refresh, subject) => {
            let opened = call.guarded(move |ctx, caller, call| {
                caller::require_trust(ctx, caller)?;
                require(refresh.is_none(), "give either `sub` or `refreshToken`")?;
                let subject = subject.clone().ok_or_else(|| Error::invalid("`sub` is missing"))?;
                let pair = session::open(ctx, &call.authority, opening(call, subject)?)?;
                if transport == Transport::Cookie {
                    cookies::check_size(&pair).map(|()| pair)
                } else {
                    Ok(pair)
                }
            });
            opened.await?
        }
    };
    Ok(deliver(&call, &pair, transport, Value::from).with_status(StatusCode::CREATED))
}

pub async fn refresh(call: Arc<Call>) -> Result<Output> {
    let in_body = call.input.text("refreshToken")?;
    let transport = transport(&call)?.unwrap_or(if in_body.is_some() {
        Transport::Body
    } else {
        Transport::Cookie
    });
    // A token from a cookie is never answered in the body, where a script could read it.
    let token = if transport == Transport::Body {
        in_body
    } else {
        cookies::read(&call, cookies::REFRESH)?
    };
    let pair = rotate(&call, &token.ok_or(Denial::TokenMissing)?, None).await?;
    Ok(deliver(&call, &pair, transport, |seconds| json!(Time::from_seconds(seconds))))
}

/// Any genuine token of a session can end it, even one that has expired or been spent.
pub async fn log_out(call: Arc<Call>) -> Result<Output> {
    let token = presented(&call)?;
    let token = call
        .authority
        .verify_own(&token)
        .or_else(|rejected| rejected.outside_validity.ok_or(rejected.denial))?;
    let ended = call.run(TxMode::Reading, move |ctx, _| {
        session::session_of(ctx, &token)?
            .map_or(Ok(()), |session| lease::revoke(ctx, &session.row, "logout"))
    });
    ended.await.map(|()| logged_out(&call))
}

/// This reaches the user's other devices, so it takes a token that is in good standing.
pub async fn log_out_everywhere(call: Arc<Call>) -> Result<Output> {
    let token =
        call.authority.verify_own(&presented(&call)?).map_err(|rejected| rejected.denial)?;
    let ended = call.run(TxMode::Reading, move |ctx, call| {
        let session = session::session_of(ctx, &token)?
            .ok_or(Denial::Revoked(RevocationSource::AtAuthority))?;
        check::check_logout(ctx, &call.authority, &token)?;
        let claims = &token.identity().claims;
        if claims.get("act").is_some()
            || (is_refresh(&token) && refresh::spent_by(&token, &session) != Some(0))
        {
            return Err(Denial::invalid("the token is spent, or is held by a service").into());
        }
        session::log_out_everywhere(ctx, &session.data.tenant, &session.data.subject)
    });
    ended.await.map(|_| logged_out(&call))
}

pub fn log_out_subject(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    Ok(Output::json(
        json!({"sessions": session::log_out_everywhere(ctx, call.argument(0), &call.input.required("subject")?)?}),
    ))
}

/// The signature is checked first, so that only a genuine token reaches the writer.
pub async fn rotate(call: &Arc<Call>, token: &str, scopes: Option<Vec<String>>) -> Result<Pair> {
    call.authority.catch_up().await?;
    let token: Arc<Verified> = call
        .authority
        .verify_own_as(token, Purpose::Refresh)
        .map_err(|rejected| rejected.denial)?;
    let (authority, origin) = (call.authority.clone(), Some(call.origin.clone()));
    let refreshed = call.authority.run(TxMode::Writing, origin, move |ctx| {
        refresh::rotate(ctx, &authority, &token, scopes.as_deref())
    });
    refreshed.await
}

fn opening(call: &Call, subject: String) -> Result<Opening> {
    let input = &call.input;
    let mut opening = Opening {
        subject,
        tenant: input.text("tenant")?,
        profile: input.text("profile")?,
        audience: input.words("audience")?.unwrap_or_default(),
        scopes: input.words("scope")?.unwrap_or_default(),
        claims: input.or_default("claims")?,
        ..Opening::default()
    };
    input.set_cidrs("bound_cidrs", &mut opening.bound_cidrs)?;
    check_claims(&opening.claims)?;
    input.refuse_unread().map(|()| opening)
}

fn transport(call: &Call) -> Result<Option<Transport>> {
    match call.input.text("tokenTransport")?.as_deref() {
        None => Ok(None),
        Some("body") => Ok(Some(Transport::Body)),
        Some("cookie") => Ok(Some(Transport::Cookie)),
        Some(_) => Err(Error::invalid("`tokenTransport` is `body` or `cookie`")),
    }
}

fn deliver(call: &Call, pair: &Pair, transport: Transport, time: fn(i64) -> Value) -> Output {
    let mut body = json!({
        "tokenTransport": if transport == Transport::Body { "body" } else { "cookie" },
        "accessTokenExpiration": time(pair.access.expires),
        "refreshTokenExpiration": time(pair.refresh.expires),
    });
    if transport == Transport::Cookie {
        return cookies::set(Output::json(body), call, Some(pair));
    }
    (body["accessToken"], body["refreshToken"]) =
        (pair.access.jwt.as_str().into(), pair.refresh.jwt.as_str().into());
    Output::json(body)
}

/// The access or the refresh token, from wherever it was sent.
fn presented(call: &Call) -> Result<String> {
    call.input.ignore(&["tokenTransport"]);
    let in_body = call.input.text("refreshToken")?.or(call.input.text("accessToken")?);
    match in_body.or(call.bearer().map(String::from)) {
        Some(token) => Ok(token),
        None => Ok(cookies::read(call, cookies::REFRESH)?
            .or(cookies::read(call, cookies::ACCESS)?)
            .ok_or(Denial::TokenMissing)?),
    }
}

/// Another site may end a session whose token it holds, but the browser's cookies are not its own.
fn logged_out(call: &Call) -> Output {
    if cookies::is_cross_site(call) {
        return Output::empty();
    }
    cookies::set(Output::empty(), call, None)
}
