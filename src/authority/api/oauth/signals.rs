//! Receives the signals of identity providers: back-channel logouts and security events.
//!
//! The routes are public, because a signal is a JWT that its provider has signed.

use std::sync::Arc;

use http::StatusCode;

use super::error_code::with_code;
use crate::api_types::Empty;
use crate::api_types::oauth::BackchannelLogoutRequest;
use crate::authority::api::{Call, Output};
use crate::authority::context::TxMode;
use crate::authority::signal::{self, Sender, Signal};
use crate::authority::{Error, Result};
use crate::policy::denial::{Code, Denial};

pub async fn backchannel_logout(call: Arc<Call>) -> Result<Output> {
    let request = BackchannelLogoutRequest { logout_token: call.input.required("logout_token")? };
    receive(&call, Signal::Logout, request.logout_token.as_bytes()).await?;
    Ok(Output::json(Empty {}))
}

/// Receives an event that is pushed as in RFC 8935.
pub async fn security_event(call: Arc<Call>) -> Result<Output> {
    receive(&call, Signal::SecurityEvent, call.body.trim_ascii()).await?;
    Ok(Output::empty().with_status(StatusCode::ACCEPTED))
}

async fn receive(call: &Arc<Call>, signal: Signal, token: &[u8]) -> Result<()> {
    let authority = call.authority.clone();
    let mut signers = Vec::new();
    let mut signed_claims = None;
    let mut bad_key = None;
    let mut outage = None;
    for sender in claimed_senders(call, signal, token)? {
        match authority.with_fresh_keys(|now| sender.signer.event_claims(token, now)).await {
            Ok(claims) => {
                signers.push(sender);
                signed_claims = Some(claims);
            }
            Err(error @ Error::Token(Denial::StateUnavailable(_))) => outage = Some(error),
            Err(error) => bad_key = Some(with_code(error, signal.code("invalid_key"))),
        }
    }
    let Some(claims) = signed_claims else {
        return Err(outage
            .or(bad_key)
            .unwrap_or_else(|| Error::invalid("nobody signed the token")));
    };
    call.run(TxMode::Writing, move |ctx, _| {
        signal::receive(ctx, &authority, signal, &signers, &claims)
    })
    .await?;
    // A sender whose keys have not arrived may speak for more issuers, so the provider must retry.
    outage.map_or(Ok(()), Err)
}

/// Returns the trusted senders that have the token's `iss`. There is at least one.
fn claimed_senders(call: &Call, signal: Signal, token: &[u8]) -> Result<Vec<Sender>> {
    let snapshot = call.authority.state.snapshot.load();
    let senders = Sender::claimed_by(token, &snapshot, &call.authority.startup.issuer);
    match snapshot.verifier.issuer_of(token) {
        Err(denial) if denial.code() == Code::TokenMalformed => {
            Err(Error::Coded("invalid_request", denial))
        }
        Err(denial) if senders.is_empty() => {
            Err(Error::Coded(signal.code("invalid_issuer"), denial))
        }
        Ok(issuer) if issuer.rules.own => Err(Error::invalid("the token is from this authority")),
        Ok(_) | Err(_) => Ok(senders),
    }
}
