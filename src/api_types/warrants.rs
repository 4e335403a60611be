//! `/v1/warrants` and `/v1/warrant-preview`, and the same routes within one tenant.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::gates::Propagation;
use super::users::UserName;
use super::{Moment, Timestamp};

/// The schema of a `match` is written in `openapi.yaml`, because `config/matcher.rs` reads the
/// conditions and no struct describes them.
const MATCH_SCHEMA: &str = "#/components/schemas/Match";

/// A warrant to issue or to preview, as it would be written in a file.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct NewWarrant {
    /// If this is given, it must be the id in the path.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    #[serde(rename = "match")]
    #[schemars(extend("$ref" = MATCH_SCHEMA))]
    pub conditions: Value,
    /// The default is `revoke`.
    #[schemars(extend("enum" = ["revoke", "deny", "log", null]))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action: Option<String>,
    /// When the warrant lifts itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires: Option<Moment>,
    /// Why the warrant is issued. This is usually text, but any value is stored as it is sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Value>,
}

/// A warrant that is in force.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Warrant {
    pub id: String,
    #[serde(rename = "match")]
    #[schemars(extend("$ref" = MATCH_SCHEMA))]
    pub conditions: Value,
    #[schemars(extend("enum" = ["revoke", "deny", "log"]))]
    pub action: String,
    #[serde(flatten)]
    pub source: WarrantSource,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "source", rename_all = "lowercase")]
pub enum WarrantSource {
    /// The warrant was issued at the authority.
    Api {
        /// The tenant that the warrant is confined to.
        tenant: Option<String>,
        issued_by: String,
        issued_at: Timestamp,
        /// The user whom the warrant locks, if it is from `/v1/users/lock`.
        #[serde(skip_serializing_if = "Option::is_none")]
        user: Option<UserName>,
        /// The warrant's other members, such as `reason` and `expires`, as they were sent.
        #[serde(flatten)]
        #[schemars(with = "MembersAsSent")]
        as_sent: Map<String, Value>,
    },
    /// The warrant is in one of the authority's files.
    File {
        /// The file's name and the line, as in `warrants.yaml:3`.
        file: String,
        reason: Option<String>,
        expires: Option<Timestamp>,
    },
}

// This type only gives a schema to `WarrantSource::Api::as_sent`.
#[derive(JsonSchema)]
pub struct MembersAsSent {
    #[schemars(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Value>,
    #[schemars(skip_serializing_if = "Option::is_none")]
    pub expires: Option<Moment>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct WarrantList {
    /// The warrants that were issued at the authority, and then at most 1,000 from its files.
    pub warrants: Vec<Warrant>,
    /// How many warrants the files hold, expired ones included.
    #[serde(default)]
    pub in_files: usize,
}

/// The warrant that was just issued.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct IssueReply {
    #[serde(flatten)]
    pub warrant: Warrant,
    /// What is valid in the warrant, but probably not what was meant.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Present if the request had `wait`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gates: Option<Propagation>,
}

/// The reply to a lift with `wait`. Without `wait` the reply has no body.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LiftReply {
    pub gates: Propagation,
}

/// How many live sessions and service tokens a warrant would catch.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Preview {
    #[serde(flatten)]
    pub matches: PreviewMatches,
    /// When the count began.
    pub at: Timestamp,
    /// What is valid in the warrant, but probably not what was meant.
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct PreviewMatches {
    pub sessions: MatchCount,
    pub tokens: MatchCount,
    /// The tenants of the caught sessions, and at most 100 of them.
    pub tenants: BTreeSet<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct MatchCount {
    /// How many the warrant catches on every request.
    pub caught: u64,
    /// How many the warrant catches on some requests only.
    pub possible: u64,
}

impl Warrant {
    pub fn tenant(&self) -> Option<&str> {
        match &self.source {
            WarrantSource::Api { tenant, .. } => tenant.as_deref(),
            WarrantSource::File { .. } => None,
        }
    }

    /// A reason that was sent as a number or a list is given as JSON text.
    pub fn reason(&self) -> Option<String> {
        match &self.source {
            WarrantSource::Api { as_sent, .. } => match as_sent.get("reason")? {
                Value::Null => None,
                Value::String(text) => Some(text.clone()),
                other => Some(other.to_string()),
            },
            WarrantSource::File { reason, .. } => reason.clone(),
        }
    }

    pub fn expires(&self) -> Option<Moment> {
        match &self.source {
            WarrantSource::Api { as_sent, .. } => Moment::deserialize(as_sent.get("expires")?).ok(),
            WarrantSource::File { expires, .. } => {
                Some(Moment::Text(expires.as_ref()?.to_string()))
            }
        }
    }
}
