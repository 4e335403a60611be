//! Serves the status routes that Vault's clients call first. Bailiff has no sealed state.

use http::StatusCode;

use crate::api_types::vault::system::SystemStatus;
use crate::authority::api::{Call, Output};
use crate::authority::token::root;
use crate::authority::{Result, TxContext};

pub fn health(ctx: &mut TxContext<'_, '_>, _: &Call) -> Result<Output> {
    let status = describe(ctx)?;
    let code = if status.initialized { StatusCode::OK } else { StatusCode::NOT_IMPLEMENTED };
    Ok(Output::json(status).with_status(code))
}

pub fn status(ctx: &mut TxContext<'_, '_>, _: &Call) -> Result<Output> {
    Ok(Output::json(describe(ctx)?))
}

fn describe(ctx: &mut TxContext<'_, '_>) -> Result<SystemStatus> {
    let shares = root::key_shares(ctx)?;
    Ok(SystemStatus {
        initialized: shares.is_some(),
        sealed: false,
        standby: false,
        threshold: shares.as_ref().map_or(0, |shares| shares.threshold),
        shares: shares.as_ref().map_or(0, |shares| shares.hashes.len()),
        server_time_utc: ctx.now.seconds(),
        version: env!("CARGO_PKG_VERSION").into(),
    })
}
