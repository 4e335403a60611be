//! The login routes under `/v1/auth/`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct UserpassLoginRequest {
    pub password: String,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AppRoleLoginRequest {
    pub role_id: String,
    /// A role with `bind_secret_id: false` needs none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_id: Option<String>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct JwtLoginRequest {
    /// The default is the mount's `default_role`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    pub jwt: String,
}
