//! `/v1/revocations`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Moment;

/// Revokes one token, and everything that was made from it.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct RevokeRequest {
    #[serde(flatten)]
    pub token: RevocationRequest,
    /// Also ends what the token issued for others: sessions from `POST /tokens`, AppRole secret ids
    /// and gate tokens.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub with_logins: bool,
}

/// The one token to revoke. With an id, `expires` says when the token expires at the latest.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum RevocationRequest {
    /// The whole token.
    Token { token: String },
    /// A service token's accessor.
    Accessor { accessor: String },
    /// The revocation id that `explain` and the audit log show.
    RevocationId { revocation_id: String, expires: Moment },
    /// The token's `iss` and `jti`.
    TokenId { issuer: String, token_id: String, expires: Moment },
}
