//! Serves `/v1/keys`, which describes and rotates the signing keys.

use crate::api_types::keys::RotateKeysRequest;
use crate::authority::api::{Call, Output};
use crate::authority::crypto::signing_keys::{self, OldKeys, SigningKeys};
use crate::authority::token::Caller;
use crate::authority::{Result, TxContext};

pub fn status(ctx: &mut TxContext<'_, '_>, _: &mut Caller, _: &Call) -> Result<Output> {
    Ok(Output::json(SigningKeys::load(ctx)?.status(ctx)))
}

pub fn rotate(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    let request = RotateKeysRequest { drop_old: call.input.or_default("drop_old")? };
    call.input.refuse_unread()?;
    let old_keys = if request.drop_old { OldKeys::Drop } else { OldKeys::Keep };
    signing_keys::rotate(ctx, &call.authority.startup, old_keys)?;
    status(ctx, caller, call)
}
