//! `/v1/users/lock`, `/v1/users/unlock` and `/v1/users/logout`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::gates::Propagation;

/// Names one user, by either `subject` or `email`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct UserName {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
    /// Case is ignored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    /// Only the tokens of this issuer, and what was made from them. The default is every issuer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
}

/// The user to lock, unlock or log out.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct UserRequest {
    #[serde(flatten)]
    pub user: UserName,
    /// Only the tokens of this tenant. The default is every tenant.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// What was ended. Batch tokens and outside tokens end too, but are not stored and so not counted.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct UserReply {
    /// The id of the lock's warrant. For a logout, the id of the warrant on the user's old tokens.
    pub warrant: String,
    /// The tenant that the warrant is confined to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    pub sessions: usize,
    /// Service tokens.
    pub tokens: usize,
    /// Leased JWTs.
    pub leases: usize,
    /// What was not done, or is probably not what was meant.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Present if the request had `wait`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gates: Option<Propagation>,
}
