//! The claims that every JWT of the authority has, whether it belongs to a session or is leased.

use serde_json::{Map, Value, json};

use crate::authority::crypto::keyring::random_text;
use crate::authority::{Authority, Result, TxContext};
use crate::store::LeaseRow;

/// The claims of a JWT under a lease: `parts` in order, then those that every one has.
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
        "jti": random_text(22)?,
        "iat": ctx.now.seconds(),
        "iat_us": ctx.now.micros(),
        "exp": expires,
    });
    let objects = parts
        .into_iter()
        .chain([standard])
        .filter_map(|part| if let Value::Object(part) = part { Some(part) } else { None });
    Ok(objects.flatten().filter(|(_, value)| !value.is_null()).collect::<Map<_, _>>().into())
}
