//! `/v1/gates`, and which gates have confirmed a change.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Timestamp;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct GateList {
    /// The position of the last entry in the change log.
    pub position: i64,
    pub gates: Vec<Gate>,
}

/// A gate, as of its last report.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Gate {
    /// A gate keeps its id for as long as it keeps its `state_dir`.
    pub id: String,
    pub name: String,
    /// The gate enforces all changes up to this position in the change log.
    pub position: i64,
    /// How many changes the gate has not confirmed.
    pub behind: i64,
    pub seen_at: Timestamp,
    pub connected: bool,
    /// Why the gate refuses every token, if it does.
    pub problem: Option<String>,
}

/// Which gates enforce a change.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Propagation {
    /// How many connected gates have confirmed the change.
    pub confirmed: usize,
    /// The names of the connected gates that did not confirm the change in time.
    #[serde(default)]
    pub missing: Vec<String>,
    /// The names of the disconnected gates. They were not waited for, and may still be serving.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub silent: Vec<String>,
}
