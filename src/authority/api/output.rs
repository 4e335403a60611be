//! What a handler answers, and the one map from an error to a response.

use bytes::Bytes;
use futures_util::Stream;
use http::header::{CACHE_CONTROL, CONTENT_LANGUAGE, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use serde_json::{Value, json};

use crate::authority::token::Token;
use crate::authority::{Error, Result};
use crate::gate::oauth_description;
use crate::policy::denial::Code;
use crate::server::OutgoingBody;
use crate::store::StoreError;

pub struct Output {
    status: StatusCode,
    headers: HeaderMap,
    body: Body,
    warnings: Vec<String>,
}

enum Body {
    Empty,
    /// Members for Vault's envelope.
    Envelope(Value),
    Json(Value),
    Raw(OutgoingBody),
}

impl Output {
    /// 204; or 200, if there turn out to be warnings.
    pub fn empty() -> Self {
        Self::new(Body::Empty).with_status(StatusCode::NO_CONTENT)
    }

    pub fn json(body: Value) -> Self {
        Self::new(Body::Json(body))
    }

    pub fn envelope(members: Value) -> Self {
        Self::new(Body::Envelope(members))
    }

    pub fn data(data: Value) -> Self {
        Self::envelope(json!({"data": data}))
    }

    /// With the data's members at the top level too, as some of Vault's older routes have them.
    pub fn data_repeated(data: Value) -> Self {
        let mut members = data.clone();
        members["data"] = data;
        Self::envelope(members)
    }

    /// To Vault's clients, an empty list is a 404.
    pub fn keys(keys: Vec<String>) -> Result<Self> {
        if keys.is_empty() { Err(Error::NotFound) } else { Ok(Self::data(json!({"keys": keys}))) }
    }

    pub fn auth(token: &Token, secret: &str, ttl: u64) -> Self {
        Self::envelope(json!({"auth": {
            "client_token": secret,
            "accessor": token.data.accessor.as_deref().unwrap_or_default(),
            "entity_id": "",
            "token_type": if token.is_batch() { "batch" } else { "service" },
            "policies": token.data.policies,
            "token_policies": token.data.policies,
            "metadata": token.data.meta,
            "lease_duration": ttl,
            "num_uses": token.data.num_uses,
            "renewable": token.data.renewable,
            "orphan": token.row.parent.is_none(),
            "mfa_requirement": null,
        }}))
    }

    pub fn raw(content_type: &'static str, body: impl Into<OutgoingBody>) -> Self {
        Self::new(Body::Raw(body.into())).with_header(CONTENT_TYPE, content_type)
    }

    pub fn stream(
        content_type: &'static str,
        chunks: impl Stream<Item = Bytes> + Send + 'static,
    ) -> Self {
        // The last header stops NGINX from holding the stream back.
        Self::raw(content_type, OutgoingBody::Stream(Box::pin(chunks)))
            .with_header(HeaderName::from_static("x-accel-buffering"), "no")
    }

    pub fn refusal(error: &Error, path: &str) -> Self {
        let (status, code) = status_and_code(error, path);
        let message = match error {
            Error::Store(StoreError::Nul) => error.to_string(),
            Error::Store(_) => "the store is unavailable; a change may or may not have been made, and is safe to repeat".into(),
            _ => error.to_string(),
        };
        let body = match error {
            Error::NotFound if path.starts_with("/v1/") => json!({"errors": []}),
            _ if path.starts_with("/v1/") => json!({"errors": [message]}),
            _ if path.starts_with("/oauth/") => {
                json!({"error": code, "error_description": oauth_description(&message)})
            }
            _ if path.starts_with("/ssf/") => json!({"err": code, "description": message}),
            _ => json!({"error": code, "message": message}),
        };
        let output = Self::json(body).with_status(status).with_header(CONTENT_LANGUAGE, "en");
        match status {
            // An OAuth client may have sent its token as either (RFC 6749, section 5.2).
            StatusCode::UNAUTHORIZED if path.starts_with("/oauth/") => output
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
        let mut as_json = |value: Value| {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
            OutgoingBody::from(Bytes::from(format!("{value}\n")))
        };
        let enveloped = |members: Value| {
            let mut all = json!({
                "request_id": request_id, "lease_id": "", "renewable": false, "lease_duration": 0, "data": null,
                "auth": null, "wrap_info": null, "warnings": Some(&warnings).filter(|all| !all.is_empty()),
            });
            members
                .as_object()
                .into_iter()
                .flatten()
                .for_each(|(name, value)| all[name] = value.clone());
            all
        };
        let body = match body {
            Body::Empty if warnings.is_empty() => OutgoingBody::Done,
            Body::Empty => {
                status = StatusCode::OK;
                as_json(enveloped(Value::Null))
            }
            Body::Envelope(members) => as_json(enveloped(members)),
            Body::Json(value) => as_json(value),
            Body::Raw(body) => body,
        };
        headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        headers.insert("x-content-type-options", HeaderValue::from_static("nosniff"));
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }

    fn new(body: Body) -> Self {
        Self { status: StatusCode::OK, headers: HeaderMap::new(), body, warnings: Vec::new() }
    }
}

/// Vault's routes, OAuth's and the session routes each have their own way to refuse a token.
pub fn status_and_code(error: &Error, path: &str) -> (StatusCode, &'static str) {
    let (vault, oauth) =
        (path.starts_with("/v1/"), path.starts_with("/oauth/") || path.starts_with("/ssf/"));
    match error {
        Error::Token(denial) if denial.code() == Code::StateUnavailable => {
            (StatusCode::SERVICE_UNAVAILABLE, "state_unavailable")
        }
        Error::Token(_) if path == "/oauth/token" => (StatusCode::BAD_REQUEST, "invalid_grant"),
        Error::Token(_) if oauth => (StatusCode::BAD_REQUEST, "invalid_request"),
        Error::Token(denial) => (
            if vault { StatusCode::FORBIDDEN } else { StatusCode::UNAUTHORIZED },
            denial.code().name(),
        ),
        Error::Denied(_) if oauth => (StatusCode::UNAUTHORIZED, "invalid_client"),
        Error::Denied(_) | Error::Forbidden(_) => (StatusCode::FORBIDDEN, "permission_denied"),
        Error::Invalid(_) | Error::Store(StoreError::Nul) => {
            (StatusCode::BAD_REQUEST, "invalid_request")
        }
        Error::OAuth(code, _) | Error::Coded(code, _) => (StatusCode::BAD_REQUEST, code),
        Error::NotFound | Error::NoRoute(_) => (StatusCode::NOT_FOUND, "not_found"),
        Error::WrongMethod => (StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed"),
        Error::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "body_too_large"),
        Error::Unavailable(_) | Error::Store(_) => {
            (StatusCode::SERVICE_UNAVAILABLE, "state_unavailable")
        }
        Error::Broken(_) => (StatusCode::INTERNAL_SERVER_ERROR, "internal_error"),
    }
}

/// The cause in full, for the audit log.
pub fn detail(error: &Error) -> String {
    let detail = match error {
        Error::Denied(cause) => cause.clone(),
        Error::Token(denial) | Error::Coded(_, denial) => denial.detail(),
        other => other.to_string(),
    };
    crate::telemetry::audit::loggable(&detail).into()
}
