//! Writes the audit log, which has one JSON line for each refusal, interception and reload.

use std::borrow::Cow;
use std::net::IpAddr;
use std::time::Duration;

use serde::Serialize;

use super::sink::{Priority, Sink};
use super::trace_id::TraceId;
use crate::jwt::starts_opaque;
use crate::policy::claim::Text;
use crate::policy::excerpt;
use crate::policy::identity::Identity;
use crate::policy::time::Time;
use crate::policy::warrant::Warrant;

pub struct Audit(Sink);

#[derive(Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event<'a> {
    Allowed,
    Refusal {
        status: u16,
        reason: &'a str,
        detail: &'a str,
    },
    /// A warrant put the token on the revocation list.
    Interception,
    /// A `log` warrant matched, or a response tripped a `deny` warrant.
    WarrantHit,
    StreamClosed {
        reason: &'a str,
        detail: &'a str,
    },
    Reload {
        source: &'a str,
        #[serde(flatten)]
        result: Reloaded<'a>,
    },
}

#[derive(Serialize)]
#[serde(tag = "result", rename_all = "snake_case")]
pub enum Reloaded<'a> {
    Applied { entries: usize },
    Failed { file: &'a str, line: Option<u32>, cause: &'a str },
}

/// The request that a line is about. The query is left out, since it may hold secrets.
#[derive(Serialize)]
pub struct RequestFields<'a> {
    pub request_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace_id: Option<TraceId>,
    pub client: IpAddr,
    pub method: Cow<'a, str>,
    pub path: Cow<'a, str>,
    #[serde(flatten)]
    pub token: Option<TokenFields<'a>>,
    #[serde(flatten)]
    pub warrant: Option<WarrantFields<'a>>,
}

/// Describes a verified token. An unverified token is never described, because a forged token could
/// name anyone.
#[derive(Serialize)]
pub struct TokenFields<'a> {
    issuer: &'a str,
    subject: Option<Cow<'a, str>>,
    tenant: Option<Cow<'a, str>>,
    token_id: Option<Cow<'a, str>>,
    revocation_id: String,
    expires: Time,
}

#[derive(Serialize)]
pub struct WarrantFields<'a> {
    warrant: &'a str,
    action: &'a str,
    warrant_reason: Option<Cow<'a, str>>,
}

#[derive(Serialize)]
struct Line<'a> {
    time: Time,
    #[serde(flatten)]
    event: &'a Event<'a>,
    #[serde(flatten)]
    request: Option<RequestFields<'a>>,
}

const MAX_FIELD_BYTES: usize = 512;
/// Most lines fit into this many bytes.
const USUAL_LINE_BYTES: usize = 640;

impl Audit {
    pub(super) fn new(sink: Sink) -> Self {
        Self(sink)
    }

    pub fn record(&self, time: Time, event: &Event<'_>, request: Option<RequestFields<'_>>) {
        let priority = match event {
            Event::Allowed | Event::Refusal { .. } | Event::WarrantHit => Priority::Low,
            Event::Interception | Event::StreamClosed { .. } | Event::Reload { .. } => {
                Priority::High
            }
        };
        let mut line = Vec::with_capacity(USUAL_LINE_BYTES);
        if serde_json::to_writer(&mut line, &Line { time, event, request }).is_ok() {
            line.push(b'\n');
            self.0.push(&line, priority);
        }
    }

    /// Records an event of the authority, which is JSON already.
    pub fn record_json(&self, event: &str) {
        self.0.push(format!("{event}\n").as_bytes(), Priority::High);
    }

    pub(super) fn flush(&self, timeout: Duration) {
        self.0.flush(timeout);
    }
}

/// Makes text from outside fit for a log: shortens it, and cuts it off where a token starts.
pub fn loggable(text: &str) -> Cow<'_, str> {
    let short = excerpt(text, MAX_FIELD_BYTES);
    // A JWT starts with `{"` in base64.
    let jwt_start = short.find("eyJ");
    let opaque_start = (0..short.len()).find(|&at| starts_opaque(&short.as_bytes()[at..]));
    match jwt_start.into_iter().chain(opaque_start).min() {
        Some(at) => format!("{}[redacted]", &short[..at]).into(),
        None => short,
    }
}

impl<'a> From<&'a Identity> for TokenFields<'a> {
    fn from(identity: &'a Identity) -> Self {
        let short = |text: Option<&'a Text>| text.map(|text| excerpt(text, MAX_FIELD_BYTES));
        Self {
            issuer: &identity.issuer,
            subject: short(identity.subject.as_ref()),
            tenant: short(identity.tenants.first()),
            token_id: short(identity.token_id.as_ref()),
            revocation_id: identity.revocation.id.to_string(),
            expires: identity.expires_at,
        }
    }
}

impl<'a> From<&'a Warrant> for WarrantFields<'a> {
    fn from(warrant: &'a Warrant) -> Self {
        Self {
            warrant: &warrant.id,
            action: warrant.action.name(),
            warrant_reason: warrant.reason.as_ref().map(|reason| excerpt(reason, MAX_FIELD_BYTES)),
        }
    }
}
