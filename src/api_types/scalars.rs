//! Single values that many requests and replies hold.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::config::scalars;
use crate::policy::time::Time;

/// A time in RFC 3339.
// This holds the text, so a client can still show a time that no calendar can name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("format" = "date-time"))]
pub struct Timestamp(String);

/// A time in RFC 3339 with a zone, or in Unix seconds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum Moment {
    Text(String),
    UnixSeconds(serde_json::Number),
}

/// A number of seconds, or text like `30m`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Duration", extend("type" = ["integer", "string"]))]
pub struct Seconds(pub u64);

/// A list, or text with commas between the items. Scopes and audiences have spaces between them.
// This type only gives a schema to the lists of requests.
#[derive(JsonSchema)]
#[schemars(extend("type" = ["array", "string"]))]
pub struct TextList(pub Vec<String>);

/// An object with no members.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Empty {}

impl Timestamp {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Returns `None` if the text is not a time.
    pub fn to_time(&self) -> Option<Time> {
        scalars::time(&self.0).ok()
    }
}

impl From<Time> for Timestamp {
    fn from(time: Time) -> Self {
        Self(time.to_string())
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl From<Time> for Moment {
    fn from(time: Time) -> Self {
        Self::Text(time.to_string())
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => text.fmt(f),
            Self::UnixSeconds(seconds) => seconds.fmt(f),
        }
    }
}
