//! `/v1/sys/leases/`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api_types::{Seconds, Timestamp};

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LeaseLookupRequest {
    pub lease_id: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct LeaseRenewRequest {
    /// An id in the path takes precedence.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease_id: Option<String>,
    /// How long the lease should last from now. The authority may grant less.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub increment: Option<Seconds>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct LeaseRevokeRequest {
    /// An id in the path takes precedence.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease_id: Option<String>,
    /// With false the status is 202 instead of 204. The revocation is finished in both cases.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sync: Option<bool>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LeaseInfo {
    pub id: String,
    /// The path that made the lease.
    #[serde(default)]
    pub path: String,
    pub issue_time: Timestamp,
    pub expire_time: Option<Timestamp>,
    pub last_renewal: Option<Timestamp>,
    #[serde(default)]
    pub renewable: bool,
    /// How many seconds are left. 0 if the lease never expires.
    #[serde(default)]
    pub ttl: u64,
}
