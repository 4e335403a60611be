//! The one map from a denial to a response.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::grpc::grpc_headers;
use super::{Mode, RequestInfo};
use crate::policy::denial::{Code, Denial};
use crate::server::RequestId;

/// `revoked` is the config's `revoked_status`.
pub fn status(code: Code, revoked: StatusCode) -> StatusCode {
    match code {
        Code::RequestMalformed | Code::PathAmbiguous => StatusCode::BAD_REQUEST,
        Code::RequestTimeout => StatusCode::REQUEST_TIMEOUT,
        Code::HeadTooLarge => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
        Code::TokenMissing | Code::TokenMalformed | Code::TokenInvalid | Code::TokenExpired => {
            StatusCode::UNAUTHORIZED
        }
        Code::TokenRevoked => revoked,
        Code::RequestDenied
        | Code::AddressNotAllowed
        | Code::ScopeMissing
        | Code::ClaimMismatch
        | Code::AreaRequired
        | Code::NoRoute => StatusCode::FORBIDDEN,
        Code::UpstreamUnreachable => StatusCode::BAD_GATEWAY,
        Code::StateUnavailable | Code::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
        Code::UpstreamTimeout => StatusCode::GATEWAY_TIMEOUT,
    }
}

/// The status that is safe to send to the proxy in front.
///
/// Envoy can be set to let a request through on a 5xx, and NGINX turns anything but 401 and 403 into
/// a 500.
pub(super) fn status_for(mode: Mode, status: StatusCode) -> StatusCode {
    let passed_on = match mode {
        Mode::Proxy => true,
        Mode::Envoy | Mode::ForwardAuth => !status.is_server_error(),
        Mode::Nginx => status == StatusCode::UNAUTHORIZED,
    };
    if passed_on { status } else { StatusCode::FORBIDDEN }
}

pub(super) fn response(denial: &Denial, status: StatusCode, info: &RequestInfo) -> Response<Bytes> {
    let mut response = Response::new(Bytes::new());
    if info.grpc {
        // gRPC clients read the outcome from these headers, and expect HTTP to say 200.
        *response.headers_mut() = grpc_headers(denial, status);
    } else {
        *response.status_mut() = status;
        let body =
            serde_json::json!({"error": denial.code().name(), "message": denial.to_string()});
        *response.body_mut() = format!("{body}\n").into();
    }
    let headers = response.headers_mut();
    let content_type = if info.grpc { "application/grpc" } else { "application/json" };
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(RequestId::HEADER, info.id.value());
    if let Some(challenge) = challenge(denial).and_then(|text| text.try_into().ok()) {
        headers.insert(WWW_AUTHENTICATE, challenge);
    }
    // NGINX discards the body, but can build one from a header.
    if info.gate.mode == Mode::Nginx {
        headers.insert("x-auth-error", HeaderValue::from_static(denial.code().name()));
    }
    if matches!(denial.code(), Code::StateUnavailable | Code::Overloaded) {
        headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    response
}

/// What ends a gRPC stream that the gate has cut.
pub fn grpc_trailers(denial: &Denial, info: &RequestInfo) -> HeaderMap {
    grpc_headers(
        denial,
        status(denial.code(), info.gate.state.snapshot.load().rules.revoked_status),
    )
}

/// Text in the characters that OAuth allows in the description of an error.
pub fn oauth_description(text: &str) -> String {
    text.replace('"', "'").replace(|c| !matches!(c, ' '..='~') || c == '\\', "?")
}

/// The value of `WWW-Authenticate` (RFC 6750, section 3), if another token could help.
fn challenge(denial: &Denial) -> Option<String> {
    let error = match denial.code() {
        Code::TokenMissing => return Some(r#"Bearer realm="bailiff""#.into()),
        Code::TokenMalformed | Code::TokenInvalid | Code::TokenExpired | Code::TokenRevoked => {
            "invalid_token"
        }
        Code::ScopeMissing | Code::ClaimMismatch | Code::AreaRequired => "insufficient_scope",
        Code::RequestMalformed
        | Code::HeadTooLarge
        | Code::RequestTimeout
        | Code::PathAmbiguous
        | Code::RequestDenied
        | Code::AddressNotAllowed
        | Code::NoRoute
        | Code::UpstreamUnreachable
        | Code::StateUnavailable
        | Code::Overloaded
        | Code::UpstreamTimeout => return None,
    };
    let description = oauth_description(&denial.to_string());
    let mut challenge =
        format!(r#"Bearer realm="bailiff", error="{error}", error_description="{description}""#);
    if let Denial::ScopeMissing { scopes, .. } = denial {
        challenge += &format!(
            r#", scope="{}""#,
            oauth_description(&scopes.iter().collect::<Vec<_>>().join(" "))
        );
    }
    Some(challenge)
}
