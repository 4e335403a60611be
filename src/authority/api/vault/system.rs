//! The status routes that Vault's clients call first. There is no sealed state.

use http::StatusCode;
use serde_json::{Value, json};

use crate::authority::api::{Call, Output};
use crate::authority::{Desk, Result};

pub fn health(desk: &mut Desk<'_, '_>, _: &Call) -> Result<Output> {
    let status = describe(desk)?;
    let code =
        if status["initialized"] == true { StatusCode::OK } else { StatusCode::NOT_IMPLEMENTED };
    Ok(Output::json(status).with_status(code))
}

pub fn status(desk: &mut Desk<'_, '_>, _: &Call) -> Result<Output> {
    describe(desk).map(Output::json)
}

fn describe(desk: &mut Desk<'_, '_>) -> Result<Value> {
    let shares = desk.shares()?;
    Ok(json!({
        "initialized": shares.is_some(),
        "sealed": false,
        "standby": false,
        "t": shares.as_ref().map_or(0, |shares| shares.threshold),
        "n": shares.as_ref().map_or(0, |shares| shares.hashes.len()),
        "server_time_utc": desk.now.seconds(),
        "version": env!("CARGO_PKG_VERSION"),
    }))
}
