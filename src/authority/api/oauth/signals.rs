//! Where a provider sends its signals.

use std::sync::Arc;

use http::StatusCode;
use serde_json::json;

use super::token::refused_as;
use crate::authority::api::{Call, Output};
use crate::authority::context::TxMode;
use crate::authority::error::require;
use crate::authority::signal::{self, Signal};
use crate::authority::{Error, Result};
use crate::policy::denial::Code;

pub async fn backchannel_logout(call: Arc<Call>) -> Result<Output> {
    receive(&call, Signal::Logout, call.input.required("logout_token")?.as_bytes()).await?;
    Ok(Output::json(json!({})))
}

/// Pushed, as in RFC 8935.
pub async fn security_event(call: Arc<Call>) -> Result<Output> {
    receive(&call, Signal::Caep, call.body.trim_ascii()).await?;
    Ok(Output::empty().with_status(StatusCode::ACCEPTED))
}

async fn receive(call: &Arc<Call>, signal: Signal, token: &[u8]) -> Result<()> {
    let issuer =
        call.authority.state.snapshot.load().verifier.issuer_of(token).map_err(|denial| {
            let malformed = denial.code() == Code::TokenMalformed;
            Error::Coded(
                signal.code(if malformed { "invalid_request" } else { "invalid_issuer" }),
                denial,
            )
        })?;
    require(!issuer.rules.own, "the token is from this authority")?;
    let claims = call.authority.with_fresh_keys(|now| issuer.event_claims(token, now)).await;
    let claims = claims.map_err(refused_as(signal.code("invalid_key")))?;
    call.run(TxMode::Writing, move |ctx, _| signal::receive(ctx, signal, &issuer, &claims)).await
}
