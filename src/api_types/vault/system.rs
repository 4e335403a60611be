//! The status routes, and the quorum that makes a root or a recovery token.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SystemStatus {
    pub initialized: bool,
    /// Always false, because there is no sealed state.
    pub sealed: bool,
    /// Always false, because every replica serves.
    pub standby: bool,
    /// How many key shares make a quorum.
    #[serde(rename = "t")]
    pub threshold: usize,
    /// How many key shares there are.
    #[serde(rename = "n")]
    pub shares: usize,
    /// Unix seconds.
    pub server_time_utc: i64,
    pub version: String,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BeginAttemptRequest {
    /// The one-time password that the token will be encoded with. The default is a random one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub otp: Option<String>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct KeyShareRequest {
    /// The attempt's nonce.
    pub nonce: String,
    /// One key share.
    pub key: String,
}

/// How far an attempt to make a root or a recovery token has come.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AttemptStatus {
    pub started: bool,
    #[serde(default)]
    pub complete: bool,
    /// How many key shares have been given.
    #[serde(default)]
    pub progress: usize,
    /// How many key shares make a quorum.
    #[serde(default)]
    pub required: usize,
    #[serde(default)]
    pub nonce: String,
    /// The one-time password, only in the reply that made it. Otherwise empty.
    #[serde(default)]
    pub otp: String,
    #[serde(default)]
    pub otp_length: usize,
    /// Always empty, because PGP is not supported.
    #[serde(default)]
    pub pgp_fingerprint: String,
    /// The token, encoded with the one-time password. Empty until the attempt is complete.
    #[serde(default)]
    pub encoded_token: String,
    /// The same as `encoded_token`.
    #[serde(default)]
    pub encoded_root_token: String,
}
