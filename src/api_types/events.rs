//! `/v1/events`: the security log.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Timestamp;

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct EventsQuery {
    /// Start after the event with this id. The header `Last-Event-ID` takes precedence.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<u64>,
    /// Without `after`, start this many events before the end. The default is 1,000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tail: Option<u64>,
    /// Whether to keep the stream open for new events. The default is true.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub follow: Option<bool>,
}

/// The `data` of one server-sent event.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Event {
    pub time: Timestamp,
    /// The event's name, such as `warrant_issued`.
    pub event: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor: Option<EventActor>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
    /// The members that depend on the event's name, such as `subject`, `tenant` and `warrant`.
    #[serde(flatten)]
    pub details: Map<String, Value>,
}

/// The caller whose request caused an event.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct EventActor {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
    /// The other members, such as `accessor` and `policies`.
    #[serde(flatten)]
    pub details: Map<String, Value>,
}

impl Event {
    /// The subject that the event is about, which may differ from the actor's.
    pub fn subject(&self) -> Option<&str> {
        self.detail("subject")
    }

    pub fn tenant(&self) -> Option<&str> {
        self.detail("tenant")
    }

    /// The warrant's id. A tenant's warrant is named `tenants/NAME/ID`.
    pub fn warrant(&self) -> Option<&str> {
        self.detail("warrant")
    }

    fn detail(&self, name: &str) -> Option<&str> {
        self.details.get(name)?.as_str()
    }
}
