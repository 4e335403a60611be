//! `/v1/areas`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The areas in the config, and the transitions between them.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct AreaList {
    pub mode: AreaMode,
    /// The area that a login and a refresh lead to. Null if there are no areas.
    pub entry: Option<String>,
    pub areas: Vec<Area>,
    /// Names the areas that no session can reach, and the routes that ask for an undeclared area.
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// Whether entering an area closes the area before it (`exclusive`) or not (`additive`).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum AreaMode {
    Exclusive,
    Additive,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Area {
    pub name: String,
    /// The areas that a session may enter from this area.
    pub to: Vec<String>,
    /// How many seconds a token for this area lasts.
    pub ttl: Option<u64>,
    /// The scopes of a token for this area. Null means the session's own scopes.
    pub scopes: Option<Vec<String>>,
    /// The claims that a session needs to enter, each with the values that are accepted.
    pub claims: BTreeMap<String, Vec<String>>,
    /// The authentication methods that a session needs to enter.
    pub amr: Vec<String>,
    /// How many seconds old the login may be.
    pub auth_within: Option<u64>,
    /// The paths of the routes that need this area.
    pub paths: Vec<String>,
}
