//! The body of a reply that refuses a request.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Why a request was refused. Each family of routes has the form that its clients expect.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum ErrorReply {
    /// The form under `/v1/`. The list is empty if the object that the path names does not exist.
    Vault { errors: Vec<String> },
    /// The form under `/oauth/` (RFC 6749).
    OAuth { error: String, error_description: String },
    /// The form under `/ssf/` (RFC 8935).
    SecurityEvent { err: String, description: String },
    /// The form of all other routes.
    Plain { error: String, message: String },
}
