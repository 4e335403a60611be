//! The status routes that Vault's clients call first. There is no sealed state.

use http::StatusCode;
use serde_json::{Value, json};

use crate::authority::api::{Call, Output};
use crate::authority::token::root;
use crate::authority::{Result, TxContext};

pub fn health(ctx: &mut TxContext<'_, '_>, _: &Call) -> Result<Output> {
    let status = describe(ctx)?;
    let code =
        if status["initialized"] == true { StatusCode::OK } else { StatusCode::NOT_IMPLEMENTED };
    Ok(Output::json(status).with_status(code))
}

pub fn status(ctx: &mut TxContext<'_, '_>, _: &Call) -> Result<Output> {
    describe(ctx).map(Output::json)
}

fn describe(ctx: &mut TxContext<'_, '_>) -> Result<Value> {
    let shares = root::key_shares(ctx)?;
    Ok(json!({
        "initialized": shares.is_some(),
        "sealed": false,
        "standby": false,
        "t": shares.as_ref().map_or(0, |shares| shares.threshold),
        "n": shares.as_ref().map_or(0, |shares| shares.hashes.len()),
        "server_time_utc": ctx.now.seconds(),
        "version": env!("CARGO_PKG_VERSION"),
    }))
}
