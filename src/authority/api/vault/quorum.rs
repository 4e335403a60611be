//! `sys/generate-root/` and `sys/generate-recovery-token/`. They need no token, and anyone could
//! cancel an attempt, so they are served only while the config says so.

use serde_json::json;

use crate::authority::api::{Call, Output};
use crate::authority::crypto::keyring::TOKEN_LENGTH;
use crate::authority::error::require;
use crate::authority::token::root::{Attempt, Wanted};
use crate::authority::{Desk, Error, Result};

pub fn status(desk: &mut Desk<'_, '_>, call: &Call) -> Result<Output> {
    let attempt = desk.attempt_at(wanted(desk, call)?)?;
    describe(desk, attempt.as_ref(), "")
}

pub fn begin(desk: &mut Desk<'_, '_>, call: &Call) -> Result<Output> {
    let (wanted, otp) = (wanted(desk, call)?, call.input.text("otp")?);
    require(call.input.text("pgp_key")?.is_none(), "`pgp_key` is not supported; use an OTP")?;
    let attempt = desk.begin_attempt(wanted, otp.clone())?;
    describe(desk, Some(&attempt), if otp.is_some() { "" } else { &attempt.otp })
}

pub fn cancel(desk: &mut Desk<'_, '_>, call: &Call) -> Result<Output> {
    desk.cancel_attempt(wanted(desk, call)?).map(|()| Output::empty())
}

pub fn give_share(desk: &mut Desk<'_, '_>, call: &Call) -> Result<Output> {
    let attempt = desk.give_share(
        wanted(desk, call)?,
        &call.input.required("nonce")?,
        &call.input.required("key")?,
    )?;
    describe(desk, Some(&attempt), "")
}

fn wanted(desk: &Desk<'_, '_>, call: &Call) -> Result<Wanted> {
    if !desk.rules.generate_root {
        return Err(Error::NoRoute(
            "this route is served only while `authority.generate_root` is true",
        ));
    }
    Ok(if call.path.starts_with("sys/generate-root/") { Wanted::Root } else { Wanted::Recovery })
}

fn describe(desk: &mut Desk<'_, '_>, attempt: Option<&Attempt>, otp: &str) -> Result<Output> {
    let encoded = attempt.and_then(|attempt| attempt.encoded_token.as_deref());
    Ok(Output::json(json!({
        "started": attempt.is_some(),
        "complete": encoded.is_some(),
        "progress": attempt.map_or(0, |attempt| attempt.given.len()),
        "required": desk.shares()?.map_or(0, |shares| shares.threshold),
        "nonce": attempt.map_or("", |attempt| &attempt.nonce),
        "otp": otp,
        "otp_length": attempt.map_or(TOKEN_LENGTH, |attempt| attempt.otp.len()),
        "pgp_fingerprint": "",
        "encoded_token": encoded.unwrap_or_default(),
        "encoded_root_token": encoded.unwrap_or_default(),
    })))
}
