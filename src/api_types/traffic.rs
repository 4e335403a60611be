//! `/v1/traffic` and `/v1/warrant-hits`: what the gates have counted, over time.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Seconds, Timestamp};

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct WindowQuery {
    /// How far back to look, from `1m` to `24h`. The default is `1h`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub window: Option<Seconds>,
}

/// The gates' decisions, counted in equal steps of time. The last step holds the present.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Traffic {
    /// When the first step begins.
    pub from: Timestamp,
    /// The length of a step in seconds.
    pub step: u64,
    pub allowed: Vec<i64>,
    pub refused: Vec<i64>,
    /// The number of refusals in the whole window, by error code.
    pub reasons: BTreeMap<String, i64>,
}

/// Each warrant's hits, counted in equal steps of time. The last step holds the present.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct WarrantHits {
    /// When the first step begins.
    pub from: Timestamp,
    /// The length of a step in seconds.
    pub step: u64,
    pub hits: BTreeMap<String, Vec<i64>>,
}
