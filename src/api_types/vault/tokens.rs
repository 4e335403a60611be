//! `/v1/auth/token/`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api_types::{Seconds, TextList, Timestamp};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CreateTokenRequest {
    /// The token itself, if the caller wants to choose it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// The default is all of the caller's policies.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "TextList")]
    pub policies: Vec<String>,
    #[serde(default)]
    pub no_default_policy: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meta: Option<BTreeMap<String, String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub display_name: Option<String>,
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<TokenKind>,
    /// How long the token lasts unless it is renewed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Seconds>,
    /// No renewal takes the token past this age.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub explicit_max_ttl: Option<Seconds>,
    /// The token lasts for as long as it is renewed within each period.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub period: Option<Seconds>,
    /// The token ends after this many requests.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub num_uses: Option<u64>,
    /// The default is true.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub renewable: Option<bool>,
    /// Whether the token outlives the caller's token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub no_parent: Option<bool>,
    /// Accepted if the role allows it, and otherwise without effect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entity_alias: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum TokenKind {
    Service,
    Batch,
}

/// The token that a request is about. A route that ends in `-accessor` requires `accessor`, a route
/// that ends in `-self` takes neither member, and the other routes require `token`.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TokenSelector {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accessor: Option<String>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RenewTokenRequest {
    #[serde(flatten)]
    pub which: TokenSelector,
    /// How long the token should last from now. The authority may grant less.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub increment: Option<Seconds>,
}

/// What a lookup says about a token. Lengths of time are in seconds.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct TokenInfo {
    /// The token itself. Empty after a lookup by accessor.
    #[serde(default)]
    pub id: String,
    /// Empty for a batch token.
    #[serde(default)]
    pub accessor: String,
    /// The path that made the token.
    #[serde(default)]
    pub path: String,
    #[serde(default)]
    pub display_name: String,
    /// Always empty, because there are no entities.
    #[serde(default)]
    pub entity_id: String,
    /// `service` or `batch`.
    #[serde(default, rename = "type")]
    pub kind: String,
    #[serde(default)]
    pub policies: Vec<String>,
    pub meta: Option<BTreeMap<String, String>>,
    /// `issue_time` in Unix seconds.
    #[serde(default)]
    pub creation_time: i64,
    #[serde(default)]
    pub creation_ttl: u64,
    /// How long the token has left. 0 if it never expires.
    #[serde(default)]
    pub ttl: u64,
    #[serde(default)]
    pub explicit_max_ttl: u64,
    /// How many uses are left. 0 means that there is no limit.
    #[serde(default)]
    pub num_uses: u64,
    #[serde(default)]
    pub orphan: bool,
    pub expire_time: Option<Timestamp>,
    pub issue_time: Timestamp,
    #[serde(default)]
    pub renewable: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_renewal: Option<Timestamp>,
    /// `last_renewal` in Unix seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_renewal_time: Option<i64>,
    /// The token role that the token was made under.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub period: Option<u64>,
    /// The networks that the token may be used from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub bound_cidrs: Vec<String>,
}

impl TokenKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Service => "service",
            Self::Batch => "batch",
        }
    }
}
