//! `/v1/keys` and the published key set.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Timestamp;

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct RotateKeysRequest {
    /// Stop every earlier key at once, and so every JWT that was signed with one of them.
    #[serde(default)]
    pub drop_old: bool,
}

/// The signing keys and their schedule.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct KeyStatus {
    /// The key that signs.
    pub primary: Key,
    /// The key that is already published, and signs after the next rotation.
    pub next: Key,
    /// The key that signed before the last rotation, and still verifies.
    pub secondary: Option<RetiredKey>,
    pub rotated_at: Timestamp,
    /// Null if keys are only rotated on request.
    pub next_rotation: Option<Timestamp>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Key {
    pub kid: String,
    pub alg: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RetiredKey {
    pub kid: String,
    pub alg: String,
    /// When the key stops verifying.
    pub until: Option<Timestamp>,
}

/// The public keys, as in RFC 7517.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct JwkSet {
    #[schemars(with = "Vec<Map<String, Value>>")]
    pub keys: Vec<Value>,
}
