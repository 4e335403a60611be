//! Recognises a gRPC call, and writes a denial as a gRPC status.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, StatusCode};
use percent_encoding::{CONTROLS, utf8_percent_encode};

use crate::policy::denial::Denial;

/// Whether the request is a gRPC call. gRPC-Web does not count, because it runs in browsers, which expect ordinary statuses.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    let subtype = headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.as_bytes().strip_prefix(b"application/grpc"));
    subtype.is_some_and(|rest| matches!(rest.first(), None | Some(b'+' | b';')))
}

/// The gRPC status that stands for the HTTP status of a refusal.
pub fn grpc_status(refusal: StatusCode) -> u16 {
    match refusal.as_u16() {
        401 => 16, // UNAUTHENTICATED
        403 => 7,  // PERMISSION_DENIED
        400 => 3,  // INVALID_ARGUMENT
        431 => 8,  // RESOURCE_EXHAUSTED
        504 => 4,  // DEADLINE_EXCEEDED
        _ => 14,   // UNAVAILABLE
    }
}

pub fn grpc_headers(denial: &Denial, status: StatusCode) -> HeaderMap {
    let message = format!("{}: {denial}", denial.code().name());
    let message = utf8_percent_encode(&message, &const { CONTROLS.add(b'%') }).to_string();
    let mut headers = HeaderMap::new();
    headers.insert("grpc-status", grpc_status(status).into());
    if let Ok(message) = message.try_into() {
        headers.insert("grpc-message", message);
    }
    headers
}
