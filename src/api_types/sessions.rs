//! `/tokens` and the routes under `/authn/`: opening, refreshing and ending login sessions.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Moment, TextList};

/// Whether tokens travel in the body or in cookies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum TokenTransport {
    Body,
    Cookie,
}

/// Opens a session. A login service sends this after it has authenticated a user.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct OpenSessionRequest {
    /// The user. Without `sub`, `user_id` names the user. With both, `user_id` becomes a claim.
    #[serde(alias = "user_id")]
    pub sub: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    /// The name of a profile in the config, which sets the session's lifetimes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "TextList")]
    pub audience: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "TextList")]
    pub scope: Vec<String>,
    /// Further claims for the session's tokens.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub claims: Map<String, Value>,
    /// The networks that the session's tokens may be used from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "TextList")]
    pub bound_cidrs: Vec<String>,
    /// The default is `body`.
    #[serde(rename = "tokenTransport", skip_serializing_if = "Option::is_none")]
    pub token_transport: Option<TokenTransport>,
}

/// Spends a refresh token for a new pair of tokens.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RefreshRequest {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh_token: Option<String>,
    /// The default is `body` if the body holds the refresh token, and otherwise `cookie`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_transport: Option<TokenTransport>,
}

/// A token of the session to end. It may instead be in the `Authorization` header or a cookie.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LogoutRequest {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_token: Option<String>,
}

/// A session's tokens. With the transport `cookie`, the tokens are in cookies and not in the body.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TokenPair {
    pub token_transport: TokenTransport,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh_token: Option<String>,
    /// Unix seconds from `/tokens`, and RFC 3339 from `/authn/refresh`.
    pub access_token_expiration: Moment,
    pub refresh_token_expiration: Moment,
}

/// Moves the session of the `tok` cookie into another area.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct AreaRequest {
    pub area: String,
    /// Asks for fewer scopes than the area gives.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "TextList")]
    pub scope: Vec<String>,
}

/// The session's new area. The access token for it is in the `tok` cookie.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AreaReply {
    pub token_transport: TokenTransport,
    pub area: String,
    pub access_token_expiration: Moment,
}

/// Ends all sessions of one subject in a tenant.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SubjectLogoutRequest {
    pub subject: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SubjectLogoutReply {
    /// How many sessions were ended.
    pub sessions: usize,
}
