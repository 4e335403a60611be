//! Seals and opens batch tokens. A batch token is `b.` and its own encrypted data in hex, so it
//! needs no row in the store.
//!
//! A batch token is live until it expires or its parent ends. Only the revocation list or a warrant
//! can stop it earlier.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Token, TokenLookup};
use crate::authority::error::require;
use crate::authority::{Error, Result, TxContext, lease};
use crate::jwt::is_opaque;
use crate::policy::time::Time;
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};

pub const PREFIX: &str = "b.";
const SEALING_CONTEXT: &str = "batch";

/// What is sealed into a batch token. It is a JSON array, which keeps the token short.
#[derive(Serialize, Deserialize)]
struct Payload(
    /// The lease's path.
    String,
    /// The parent's handle.
    Option<String>,
    /// The subject.
    Option<String>,
    /// The mount of the login.
    Option<String>,
    /// The time of issue, in Unix microseconds.
    i64,
    /// The expiry, in Unix microseconds.
    i64,
    /// The `TokenData`, without the fields that are empty.
    Value,
);

/// Returns the secret of a batch token.
pub(super) fn seal(ctx: &TxContext<'_, '_>, token: &Token) -> Result<String> {
    let LeaseRow { path, parent, subject, origin, issued_at, expires_at, .. } = token.row.clone();
    let mut data = serde_json::to_value(&token.data).map_err(Error::broken)?;
    if let Value::Object(fields) = &mut data {
        fields.retain(|_, value| !is_empty(value));
    }
    let expires_at = expires_at.unwrap_or(issued_at);
    let payload =
        Payload(path, parent, subject, origin, issued_at.micros(), expires_at.micros(), data);
    let plain = serde_json::to_vec(&payload).map_err(Error::broken)?;
    let secret = format!("{PREFIX}{}", hex::encode(ctx.keyring.seal(SEALING_CONTEXT, plain)?));
    require(
        is_opaque(secret.as_bytes()),
        "the batch token would be larger than the limit of 32 KiB",
    )?;
    Ok(secret)
}

/// Reads a batch token from its secret, and says whether the token is still live.
pub(super) fn open(ctx: &mut TxContext<'_, '_>, secret: &str) -> Result<TokenLookup> {
    let Some(Payload(path, parent, subject, origin, issued, expires, data)) = decrypt(ctx, secret)
    else {
        return Ok(TokenLookup::Unknown);
    };
    if expires <= ctx.now.micros() {
        return Ok(TokenLookup::Expired);
    }
    if let Some(parent) = &parent {
        // A custom id can be used again. A later token with the parent's id is not the parent.
        let parent_row = lease::find(ctx, LeaseFilter::Handle(parent))?;
        if parent_row.is_none_or(|row| row.issued_at.micros() > issued) {
            return Ok(TokenLookup::Revoked);
        }
    }
    let row = LeaseRow {
        parent,
        subject,
        origin,
        issued_at: Time::from_micros(issued),
        expires_at: Some(Time::from_micros(expires)),
        ..lease::new_row(ctx, LeaseKind::Token, path, ctx.keyring.handle(secret))
    };
    let data = serde_json::from_value(data).map_err(Error::broken)?;
    Ok(TokenLookup::Live(Box::new(Token { row, data })))
}

fn decrypt(ctx: &TxContext<'_, '_>, secret: &str) -> Option<Payload> {
    let encoded = secret.strip_prefix(PREFIX)?;
    let sealed = hex::decode(encoded).ok()?;
    // Only lower-case hex is accepted. Another spelling would give a revoked token a new handle.
    if hex::encode(&sealed) != encoded {
        return None;
    }
    serde_json::from_slice(&ctx.keyring.open(SEALING_CONTEXT, sealed)?).ok()
}

fn is_empty(value: &Value) -> bool {
    value.is_null() || *value == 0 || *value == false || *value == json!([])
}
