//! `sys/generate-root/` and `sys/generate-recovery-token/`. They need no token, and anyone could
//! cancel an attempt, so they are served only while the config says so.

use serde_json::json;

use crate::authority::api::{Call, Output};
use crate::authority::crypto::keyring::TOKEN_LENGTH;
use crate::authority::error::require;
use crate::authority::token::root::{self, Attempt, Wanted};
use crate::authority::{Error, Result, TxContext};

pub fn status(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Output> {
    let attempt = root::attempt_at(ctx, wanted(ctx, call)?)?;
    describe(ctx, attempt.as_ref(), "")
}

pub fn begin(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Output> {
    let (wanted, otp) = (wanted(ctx, call)?, call.input.text("otp")?);
    require(call.input.text("pgp_key")?.is_none(), "`pgp_key` is not supported; use an OTP")?;
    let attempt = root::begin_attempt(ctx, wanted, otp.clone())?;
    describe(ctx, Some(&attempt), if otp.is_some() { "" } else { &attempt.otp })
}

pub fn cancel(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Output> {
    root::cancel_attempt(ctx, wanted(ctx, call)?).map(|()| Output::empty())
}

pub fn give_share(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Output> {
    let attempt = root::give_share(
        ctx,
        wanted(ctx, call)?,
        &call.input.required("nonce")?,
        &call.input.required("key")?,
    )?;
    describe(ctx, Some(&attempt), "")
}

fn wanted(ctx: &TxContext<'_, '_>, call: &Call) -> Result<Wanted> {
    if !ctx.rules.generate_root {
        return Err(Error::NoRoute(
            "this route is served only while `authority.generate_root` is true",
        ));
    }
    Ok(if call.path.starts_with("sys/generate-root/") { Wanted::Root } else { Wanted::Recovery })
}

fn describe(ctx: &mut TxContext<'_, '_>, attempt: Option<&Attempt>, otp: &str) -> Result<Output> {
    let encoded = attempt.and_then(|attempt| attempt.encoded_token.as_deref());
    Ok(Output::json(json!({
        "started": attempt.is_some(),
        "complete": encoded.is_some(),
        "progress": attempt.map_or(0, |attempt| attempt.given.len()),
        "required": root::key_shares(ctx)?.map_or(0, |shares| shares.threshold),
        "nonce": attempt.map_or("", |attempt| &attempt.nonce),
        "otp": otp,
        "otp_length": attempt.map_or(TOKEN_LENGTH, |attempt| attempt.otp.len()),
        "pgp_fingerprint": "",
        "encoded_token": encoded.unwrap_or_default(),
        "encoded_root_token": encoded.unwrap_or_default(),
    })))
}
