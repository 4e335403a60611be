//! The claims that every JWT of the authority has, whether it belongs to a session or is leased.

use serde_json::{Map, Value, json};

use crate::authority::crypto::keyring::random_text;
use crate::authority::{Authority, Result, TxContext};
use crate::store::LeaseRow;

const JTI_LENGTH: usize = 22;

/// Builds the claims of a JWT under `lease`. The objects in `parts` are merged in order, and the
/// standard claims come last, so no part can override them. Null values are left out. `expires` is
/// in Unix seconds.
pub fn jwt_claims(
    ctx: &TxContext<'_, '_>,
    authority: &Authority,
    lease: &LeaseRow,
    audience: &[String],
    expires: i64,
    parts: [Value; 2],
) -> Result<Value> {
    let standard = json!({
        "iss": authority.startup.issuer,
        "aud": if let [only] = audience { json!(only) } else { json!(audience) },
        "sid": lease.id(),
        "jti": random_text(JTI_LENGTH)?,
        "iat": ctx.now.seconds(),
        "iat_us": ctx.now.micros(),
        "exp": expires,
    });
    let mut claims = Map::new();
    for part in parts.into_iter().chain([standard]) {
        if let Value::Object(part) = part {
            claims.extend(part.into_iter().filter(|(_, value)| !value.is_null()));
        }
    }
    Ok(claims.into())
}
