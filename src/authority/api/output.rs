//! What a handler replies, and the one map from an error to a response.

use bytes::Bytes;
use futures_util::Stream;
use http::header::{CACHE_CONTROL, CONTENT_LANGUAGE, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::api_types::error::ErrorReply;
use crate::api_types::vault::{Envelope, KeyList};
use crate::authority::{Error, Result};
use crate::gate::oauth_description;
use crate::policy::denial::Code;
use crate::server::OutgoingBody;
use crate::store::StoreError;
use crate::telemetry::audit::loggable;

/// A handler's reply. JSON bodies pass through a [`Value`], so their keys are always sorted.
pub struct Output {
    status: StatusCode,
    headers: HeaderMap,
    body: Body,
    /// Only Vault's envelope has a place for these. An empty reply with warnings gets an envelope.
    warnings: Vec<String>,
}

enum Body {
    Empty,
    Envelope { envelope: Box<Envelope<Value>>, extra_members: Map<String, Value> },
    Json(Value),
    Raw(OutgoingBody),
}

/// Each family of routes reports errors in the way that its clients expect.
#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Vault,
    OAuth,
    SecurityEvents,
    Plain,
}

impl Output {
    /// A 204. It becomes a 200 with an envelope if warnings are added.
    pub fn empty() -> Self {
        Self::new(Body::Empty).with_status(StatusCode::NO_CONTENT)
    }

    pub fn json(body: impl Serialize) -> Self {
        Self::new(Body::Json(json!(body)))
    }

    /// Vault's envelope. Its request id and its warnings are filled in later.
    pub fn envelope(envelope: Envelope<Value>) -> Self {
        Self::new(Body::Envelope { envelope: Box::new(envelope), extra_members: Map::new() })
    }

    /// Vault's envelope around `data`.
    pub fn data(data: impl Serialize) -> Self {
        Self::envelope(Envelope { data: Some(json!(data)), ..Envelope::default() })
    }

    /// Also repeats the members of `data` at the top level, as some of Vault's older routes do.
    pub fn data_repeated(data: impl Serialize) -> Self {
        let data = json!(data);
        let mut extra_members = data.as_object().cloned().unwrap_or_default();
        extra_members.remove("data");
        let envelope = Box::new(Envelope { data: Some(data), ..Envelope::default() });
        Self::new(Body::Envelope { envelope, extra_members })
    }

    /// A list of names. Vault's clients expect a 404 for an empty list.
    pub fn keys(keys: Vec<String>) -> Result<Self> {
        if keys.is_empty() {
            return Err(Error::NotFound);
        }
        Ok(Self::data(KeyList { keys }))
    }

    /// A file that is built into the binary.
    pub fn file(content_type: &'static str, text: &'static str) -> Self {
        Self::raw(content_type, Bytes::from_static(text.as_bytes()).into())
    }

    pub fn stream(
        content_type: &'static str,
        chunks: impl Stream<Item = Bytes> + Send + 'static,
    ) -> Self {
        // This header stops NGINX from buffering the stream.
        Self::raw(content_type, OutgoingBody::Stream(Box::pin(chunks)))
            .with_header(HeaderName::from_static("x-accel-buffering"), "no")
    }

    pub fn refusal(error: &Error, path: &str) -> Self {
        let protocol = Protocol::of(path);
        let (status, code) = status_and_code(error, path);
        let message = public_message(error);
        let body = match protocol {
            Protocol::Vault if matches!(error, Error::NotFound) => {
                ErrorReply::Vault { errors: Vec::new() }
            }
            Protocol::Vault => ErrorReply::Vault { errors: vec![message] },
            Protocol::OAuth => ErrorReply::OAuth {
                error: code.into(),
                error_description: oauth_description(&message),
            },
            Protocol::SecurityEvents => {
                ErrorReply::SecurityEvent { err: code.into(), description: message }
            }
            Protocol::Plain => ErrorReply::Plain { error: code.into(), message },
        };
        let output = Self::json(body).with_status(status).with_header(CONTENT_LANGUAGE, "en");
        match status {
            // An OAuth client may have sent its token in either scheme (RFC 6749, section 5.2).
            StatusCode::UNAUTHORIZED if protocol == Protocol::OAuth => output
                .with_header(WWW_AUTHENTICATE, r#"Bearer realm="bailiff", Basic realm="bailiff""#),
            StatusCode::UNAUTHORIZED => {
                output.with_header(WWW_AUTHENTICATE, r#"Bearer realm="bailiff""#)
            }
            StatusCode::SERVICE_UNAVAILABLE => output.with_header(RETRY_AFTER, "1"),
            _ => output,
        }
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    /// A value that is not valid in a header is left out.
    pub fn with_header(mut self, name: HeaderName, value: &str) -> Self {
        if let Ok(value) = HeaderValue::try_from(value) {
            self.headers.append(name, value);
        }
        self
    }

    pub fn with_warnings(mut self, warnings: impl IntoIterator<Item = String>) -> Self {
        self.warnings.extend(warnings);
        self
    }

    pub fn into_response(self, request_id: &str) -> Response<OutgoingBody> {
        let Self { mut status, mut headers, body, warnings } = self;
        let mut json_body = |value: Value| {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
            OutgoingBody::from(Bytes::from(format!("{value}\n")))
        };
        let body = match body {
            Body::Empty if warnings.is_empty() => OutgoingBody::Done,
            Body::Empty => {
                status = StatusCode::OK;
                json_body(fill_in(Envelope::default(), request_id, warnings))
            }
            Body::Envelope { envelope, extra_members } => {
                let mut value = fill_in(*envelope, request_id, warnings);
                if let Value::Object(members) = &mut value {
                    members.extend(extra_members);
                }
                json_body(value)
            }
            Body::Json(value) => json_body(value),
            Body::Raw(body) => body,
        };
        headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        headers.insert("x-content-type-options", HeaderValue::from_static("nosniff"));
        let mut response = Response::new(body);
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        response
    }

    fn raw(content_type: &'static str, body: OutgoingBody) -> Self {
        Self::new(Body::Raw(body)).with_header(CONTENT_TYPE, content_type)
    }

    fn new(body: Body) -> Self {
        Self { status: StatusCode::OK, headers: HeaderMap::new(), body, warnings: Vec::new() }
    }
}

impl Protocol {
    fn of(path: &str) -> Self {
        if path.starts_with("/v1/") {
            Self::Vault
        } else if path.starts_with("/oauth/") {
            Self::OAuth
        } else if path.starts_with("/ssf/") {
            Self::SecurityEvents
        } else {
            Self::Plain
        }
    }
}

fn fill_in(envelope: Envelope<Value>, request_id: &str, warnings: Vec<String>) -> Value {
    let warnings = (!warnings.is_empty()).then_some(warnings);
    json!(Envelope { request_id: request_id.into(), warnings, ..envelope })
}

/// The status and the error code for an error on a request to this path.
pub fn status_and_code(error: &Error, path: &str) -> (StatusCode, &'static str) {
    let protocol = Protocol::of(path);
    let has_oauth_codes = matches!(protocol, Protocol::OAuth | Protocol::SecurityEvents);
    match error {
        Error::Token(denial) if denial.code() == Code::StateUnavailable => {
            (StatusCode::SERVICE_UNAVAILABLE, "state_unavailable")
        }
        Error::Token(_) if path == "/oauth/token" => (StatusCode::BAD_REQUEST, "invalid_grant"),
        Error::Token(denial) => match protocol {
            Protocol::OAuth | Protocol::SecurityEvents => {
                (StatusCode::BAD_REQUEST, "invalid_request")
            }
            Protocol::Vault => (StatusCode::FORBIDDEN, denial.code().name()),
            Protocol::Plain => (StatusCode::UNAUTHORIZED, denial.code().name()),
        },
        Error::Denied(_) if has_oauth_codes => (StatusCode::UNAUTHORIZED, "invalid_client"),
        Error::Denied(_) | Error::Forbidden(_) => (StatusCode::FORBIDDEN, "permission_denied"),
        Error::Invalid(_) | Error::Store(StoreError::Nul) => {
            (StatusCode::BAD_REQUEST, "invalid_request")
        }
        Error::OAuth(code, _) | Error::Coded(code, _) => (StatusCode::BAD_REQUEST, code),
        Error::NotFound | Error::NoRoute(_) => (StatusCode::NOT_FOUND, "not_found"),
        Error::WrongMethod => (StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed"),
        Error::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "body_too_large"),
        Error::TooSlow => (StatusCode::REQUEST_TIMEOUT, "request_timeout"),
        Error::Overloaded => (StatusCode::SERVICE_UNAVAILABLE, "overloaded"),
        Error::Unavailable(_) | Error::Store(_) => {
            (StatusCode::SERVICE_UNAVAILABLE, "state_unavailable")
        }
        Error::Broken(_) => (StatusCode::INTERNAL_SERVER_ERROR, "internal_error"),
    }
}

/// What the client is told. The details of a failure of the store go only to the audit log.
fn public_message(error: &Error) -> String {
    match error {
        Error::Store(cause) if !matches!(cause, StoreError::Nul) => {
            "the store is unavailable; a change may or may not have been made, and is safe to repeat"
                .into()
        }
        other => other.to_string(),
    }
}

/// The full cause of an error, for the audit log.
pub fn audit_detail(error: &Error) -> String {
    let detail = match error {
        Error::Denied(cause) => cause.clone(),
        Error::Token(denial) | Error::Coded(_, denial) => denial.detail(),
        other => other.to_string(),
    };
    loggable(&detail).into()
}
