//! The signing keys.

use http::header::CACHE_CONTROL;
use serde_json::json;

use crate::authority::api::{Call, Output};
use crate::authority::crypto::signing_keys::{self, SigningKeys};
use crate::authority::token::Caller;
use crate::authority::{Result, TxContext};

pub fn jwks(ctx: &mut TxContext<'_, '_>, _: &Call) -> Result<Output> {
    // Well within a cycle, so that every cache has the next key before it signs.
    let fresh_for = ctx.rules.keys.rotate_every.map_or(300, |every| (every.as_secs() / 2).min(300));
    let set = json!({"keys": SigningKeys::load(ctx)?.public(ctx.now)});
    Ok(Output::json(set).with_header(CACHE_CONTROL, &format!("public, max-age={fresh_for}")))
}

pub fn describe(ctx: &mut TxContext<'_, '_>, _: &mut Caller, _: &Call) -> Result<Output> {
    Ok(Output::json(SigningKeys::load(ctx)?.describe(ctx)))
}

pub fn rotate(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    let drop_old = call.input.or_default("drop_old")?;
    call.input.refuse_unread()?;
    signing_keys::rotate(ctx, &call.authority.startup, drop_old)?;
    describe(ctx, caller, call)
}
