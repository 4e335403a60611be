//! Batch tokens.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Found, Token};
use crate::authority::{Error, Result, TxContext, lease};
use crate::jwt::is_opaque;
use crate::policy::time::Time;
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};

/// All of a batch token, sealed into the token itself.
#[derive(Serialize, Deserialize)]
struct Batch(String, Option<String>, Option<String>, Option<String>, i64, i64, Value);

impl Token {
    pub(super) fn seal(&self, ctx: &TxContext<'_, '_>) -> Result<String> {
        let LeaseRow { path, parent, subject, origin, issued_at, expires_at, .. } =
            self.row.clone();
        let mut data = serde_json::to_value(&self.data).map_err(Error::broken)?;
        if let Value::Object(data) = &mut data {
            data.retain(|_, value| {
                !(value.is_null() || *value == 0 || *value == false || *value == json!([]))
            });
        }
        let expires = expires_at.unwrap_or(issued_at);
        let plain = serde_json::to_vec(&Batch(
            path,
            parent,
            subject,
            origin,
            issued_at.micros(),
            expires.micros(),
            data,
        ));
        let token =
            format!("b.{}", hex::encode(ctx.keyring.seal("batch", plain.map_err(Error::broken)?)?));
        if is_opaque(token.as_bytes()) {
            Ok(token)
        } else {
            Err(Error::invalid("the batch token would be larger than the limit of 32 KiB"))
        }
    }
}

pub(super) fn open(ctx: &mut TxContext<'_, '_>, token: &str) -> Result<Found> {
    // One spelling only, or a revoked token would have a second name.
    let sealed = hex::decode(&token[2..]).ok().filter(|sealed| hex::encode(sealed) == token[2..]);
    let plain = sealed.and_then(|sealed| ctx.keyring.open("batch", sealed));
    let Some(Batch(path, parent, subject, origin, issued, expires, data)) =
        plain.and_then(|plain| serde_json::from_slice(&plain).ok())
    else {
        return Ok(Found::Unknown);
    };
    if expires <= ctx.now.micros() {
        return Ok(Found::Expired);
    }
    if let Some(parent) = &parent
        // A custom id can be used again, by a later token that is not this one's parent.
        && ctx.tx.lease(LeaseFilter::One(parent))?.is_none_or(|row| row.issued_at.micros() > issued)
    {
        return Ok(Found::Revoked);
    }
    let (issued_at, expires_at) = (Time::from_micros(issued), Some(Time::from_micros(expires)));
    let row = lease::new_row(ctx, LeaseKind::Token, path, ctx.keyring.handle(token));
    let row = LeaseRow { parent, subject, origin, issued_at, expires_at, ..row };
    Ok(Found::Live(
        Token { row, data: serde_json::from_value(data).map_err(Error::broken)? }.into(),
    ))
}
