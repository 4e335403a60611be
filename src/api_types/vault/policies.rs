//! `/v1/sys/policies/acl/` and `/v1/sys/capabilities`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api_types::TextList;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct WritePolicyRequest {
    /// The policy in HCL or JSON.
    pub policy: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Policy {
    pub name: String,
    /// The policy as it was written.
    pub policy: String,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CapabilitiesRequest {
    /// The token to ask about, which `/v1/sys/capabilities` requires.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    /// The token's accessor, which `/v1/sys/capabilities-accessor` requires.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accessor: Option<String>,
    /// From 1 to 1,000 paths, as policies name them.
    #[schemars(with = "TextList")]
    pub paths: Vec<String>,
}

/// The capabilities on each path. For a single path they are also under `capabilities`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Capabilities(pub BTreeMap<String, Vec<String>>);
