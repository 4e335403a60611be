//! Serves `sys/generate-root/` and `sys/generate-recovery-token/`.
//!
//! These routes need no token, so anyone could cancel an attempt. For that reason they are served
//! only while `authority.generate_root` is true.

use crate::api_types::vault::system::{AttemptStatus, BeginAttemptRequest, KeyShareRequest};
use crate::authority::api::{Call, Output};
use crate::authority::crypto::keyring::TOKEN_LENGTH;
use crate::authority::error::require;
use crate::authority::token::root::{self, Attempt, QuorumTokenKind};
use crate::authority::{Error, Result, TxContext};

pub fn status(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Output> {
    let attempt = root::current_attempt(ctx, wanted_token(ctx, call)?)?;
    Ok(Output::json(describe(ctx, attempt.as_ref())?))
}

pub fn begin(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Output> {
    let wanted = wanted_token(ctx, call)?;
    let request = BeginAttemptRequest { otp: call.input.text("otp")? };
    require(call.input.text("pgp_key")?.is_none(), "`pgp_key` is not supported; use an OTP")?;
    let attempt = root::begin_attempt(ctx, wanted, request.otp.clone())?;
    let mut status = describe(ctx, Some(&attempt))?;
    // The one-time password is shown only here, and only if the authority chose it.
    if request.otp.is_none() {
        status.otp = attempt.otp;
    }
    Ok(Output::json(status))
}

pub fn cancel(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Output> {
    root::cancel_attempt(ctx, wanted_token(ctx, call)?)?;
    Ok(Output::empty())
}

pub fn give_share(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Output> {
    let wanted = wanted_token(ctx, call)?;
    let request =
        KeyShareRequest { nonce: call.input.required("nonce")?, key: call.input.required("key")? };
    let attempt = root::give_share(ctx, wanted, &request.nonce, &request.key)?;
    Ok(Output::json(describe(ctx, Some(&attempt))?))
}

/// Which kind of token the route makes. Fails while these routes are switched off.
fn wanted_token(ctx: &TxContext<'_, '_>, call: &Call) -> Result<QuorumTokenKind> {
    if !ctx.rules.generate_root {
        return Err(Error::NoRoute(
            "this route is served only while `authority.generate_root` is true",
        ));
    }
    Ok(if call.path.starts_with("sys/generate-root/") {
        QuorumTokenKind::Root
    } else {
        QuorumTokenKind::Recovery
    })
}

fn describe(ctx: &mut TxContext<'_, '_>, attempt: Option<&Attempt>) -> Result<AttemptStatus> {
    let required = root::key_shares(ctx)?.map_or(0, |shares| shares.threshold);
    let Some(attempt) = attempt else {
        return Ok(AttemptStatus {
            required,
            otp_length: TOKEN_LENGTH,
            ..AttemptStatus::default()
        });
    };
    let encoded_token = attempt.encoded_token.clone().unwrap_or_default();
    Ok(AttemptStatus {
        started: true,
        complete: attempt.encoded_token.is_some(),
        progress: attempt.given.len(),
        required,
        nonce: attempt.nonce.clone(),
        otp: String::new(),
        otp_length: attempt.otp.len(),
        pgp_fingerprint: String::new(),
        encoded_root_token: encoded_token.clone(),
        encoded_token,
    })
}
