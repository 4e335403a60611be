//! `/v1/explain`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A token, and the request that it would be sent with.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ExplainRequest {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    /// The default is `GET`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    /// A path or a URL. The default is `/`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    /// The client's address. The default is `127.0.0.1`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ip: Option<String>,
}

/// What a gate would decide, and the result of each check.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ExplainReply {
    pub allowed: bool,
    pub refusal: Option<Refusal>,
    pub checks: Vec<Check>,
}

/// How a gate would refuse the request.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Refusal {
    pub status: u16,
    /// The error code.
    pub error: String,
    pub detail: String,
}

/// The result of one check.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Check {
    pub name: String,
    pub passed: bool,
    pub detail: String,
    #[serde(default)]
    pub notes: Vec<Note>,
}

/// A fact that a check found, such as the token's subject or a warrant that matches.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Note {
    pub name: String,
    pub text: String,
}
