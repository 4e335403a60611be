//! `/v1/revocations`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Moment;

/// The one token to revoke. With an id, `expires` says when the token expires at the latest.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum RevocationRequest {
    /// The whole token.
    Token { token: String },
    /// The revocation id that `explain` and the audit log show.
    RevocationId { revocation_id: String, expires: Moment },
    /// The token's `iss` and `jti`.
    TokenId { issuer: String, token_id: String, expires: Moment },
}
