//! The requests and replies that follow Vault's API, as far as Bailiff's own CLI uses them.

pub mod leases;
pub mod logins;
pub mod policies;
pub mod system;
pub mod tokens;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// Vault's envelope around a reply.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "{T}Envelope")]
pub struct Envelope<T = AnyData> {
    #[serde(default)]
    pub request_id: String,
    /// The lease that the request made or renewed. Empty if there is none.
    #[serde(default)]
    pub lease_id: String,
    #[serde(default)]
    pub renewable: bool,
    /// How many seconds that lease lasts.
    #[serde(default)]
    pub lease_duration: u64,
    pub data: Option<T>,
    /// The token that the request made or renewed.
    pub auth: Option<Auth>,
    /// Always null, because response wrapping is not supported.
    #[serde(default)]
    pub wrap_info: Value,
    pub warnings: Option<Vec<String>>,
}

/// An object whose members depend on the route.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct AnyData(pub Map<String, Value>);

/// A token that was just made or renewed.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Auth {
    /// The token itself. Empty after a renewal by accessor.
    pub client_token: String,
    /// Empty for a batch token.
    #[serde(default)]
    pub accessor: String,
    /// Always empty, because there are no entities.
    #[serde(default)]
    pub entity_id: String,
    /// `service` or `batch`.
    #[serde(default)]
    pub token_type: String,
    #[serde(default)]
    pub policies: Vec<String>,
    /// The same as `policies`.
    #[serde(default)]
    pub token_policies: Vec<String>,
    pub metadata: Option<BTreeMap<String, String>>,
    /// How many seconds the token lasts. 0 means that it never expires.
    #[serde(default)]
    pub lease_duration: u64,
    /// How many uses are left. 0 means that there is no limit.
    #[serde(default)]
    pub num_uses: u64,
    #[serde(default)]
    pub renewable: bool,
    #[serde(default)]
    pub orphan: bool,
    /// Always null.
    #[serde(default)]
    pub mfa_requirement: Value,
}

/// The names in a list. A list with no names is answered with 404.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct KeyList {
    pub keys: Vec<String>,
}

impl<T> Default for Envelope<T> {
    fn default() -> Self {
        Self {
            request_id: String::new(),
            lease_id: String::new(),
            renewable: false,
            lease_duration: 0,
            data: None,
            auth: None,
            wrap_info: Value::Null,
            warnings: None,
        }
    }
}
