//! Receives the signals of identity providers: back-channel logouts and CAEP events.
//!
//! The routes are public, because a signal is a JWT that its provider has signed.

use std::sync::Arc;

use http::StatusCode;

use super::error_code::with_code;
use crate::api_types::Empty;
use crate::api_types::oauth::BackchannelLogoutRequest;
use crate::authority::api::{Call, Output};
use crate::authority::context::TxMode;
use crate::authority::error::require;
use crate::authority::signal::{self, Signal};
use crate::authority::{Error, Result};
use crate::policy::denial::Code;

pub async fn backchannel_logout(call: Arc<Call>) -> Result<Output> {
    let request = BackchannelLogoutRequest { logout_token: call.input.required("logout_token")? };
    receive(&call, Signal::Logout, request.logout_token.as_bytes()).await?;
    Ok(Output::json(Empty {}))
}

/// Receives an event that is pushed as in RFC 8935.
pub async fn security_event(call: Arc<Call>) -> Result<Output> {
    receive(&call, Signal::Caep, call.body.trim_ascii()).await?;
    Ok(Output::empty().with_status(StatusCode::ACCEPTED))
}

async fn receive(call: &Arc<Call>, signal: Signal, token: &[u8]) -> Result<()> {
    let issuer = call.authority.state.snapshot.load().verifier.issuer_of(token);
    let issuer = issuer.map_err(|denial| {
        let is_malformed = denial.code() == Code::TokenMalformed;
        let code = if is_malformed { "invalid_request" } else { "invalid_issuer" };
        Error::Coded(signal.code(code), denial)
    })?;
    require(!issuer.rules.own, "the token is from this authority")?;
    let claims = call.authority.with_fresh_keys(|now| issuer.event_claims(token, now)).await;
    let claims = claims.map_err(|error| with_code(error, signal.code("invalid_key")))?;
    call.run(TxMode::Writing, move |ctx, _| signal::receive(ctx, signal, &issuer, &claims)).await
}
