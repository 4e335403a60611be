//! The routes under `/oauth/`, and the server's metadata.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::TextList;

/// The `grant_type` of a token exchange.
pub const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

/// A request to `/oauth/token`.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "grant_type")]
pub enum TokenRequest {
    #[serde(rename = "refresh_token")]
    Refresh(RefreshGrant),
    #[serde(rename = "urn:ietf:params:oauth:grant-type:token-exchange")]
    Exchange(ExchangeGrant),
}

/// Spends a refresh token (RFC 6749, section 6).
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RefreshGrant {
    pub refresh_token: String,
    /// Narrows the new access token to these scopes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "TextList")]
    pub scope: Vec<String>,
}

/// Exchanges one token for another (RFC 8693).
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ExchangeGrant {
    pub subject_token: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject_token_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requested_token_type: Option<String>,
    /// The area that the subject's session is to enter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub area: Option<String>,
    /// The token of a service that wants to act for the subject.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor_token_type: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "TextList")]
    pub scope: Vec<String>,
    /// The profile of the session that an outside issuer's token is exchanged for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "TextList")]
    pub audience: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "TextList")]
    pub resource: Vec<String>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TokenReply {
    pub access_token: String,
    pub token_type: String,
    pub issued_token_type: String,
    /// How many seconds the access token lasts.
    pub expires_in: i64,
    pub scope: String,
    /// Present after a refresh, and after an exchange that opened a session.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh_token: Option<String>,
}

/// The token to revoke (RFC 7009) or to introspect (RFC 7662).
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TokenParameter {
    pub token: String,
}

/// Whether a token is active (RFC 7662). An inactive token has no other member.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Introspection {
    pub active: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    /// When the token expires, in Unix seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exp: Option<i64>,
    /// `Bearer` or `refresh_token`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_type: Option<String>,
    /// The token's other claims.
    #[serde(flatten)]
    pub claims: Map<String, Value>,
}

/// An OpenID back-channel logout.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BackchannelLogoutRequest {
    pub logout_token: String,
}

/// The server's metadata (RFC 8414).
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServerMetadata {
    pub issuer: String,
    pub jwks_uri: String,
    pub token_endpoint: String,
    pub revocation_endpoint: String,
    pub introspection_endpoint: String,
    pub grant_types_supported: Vec<String>,
    pub response_types_supported: Vec<String>,
    pub token_endpoint_auth_methods_supported: Vec<String>,
    pub revocation_endpoint_auth_methods_supported: Vec<String>,
    pub introspection_endpoint_auth_methods_supported: Vec<String>,
}
