//! Serves the two unary gRPC methods of an `envoy-grpc` listener: the check, and the health check.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use prost::Message;

use super::decider::Decider;
use super::envoy;
use super::envoy_messages::{Code, HealthCheckRequest, NOT_SERVING, SERVING};
use crate::gate::is_grpc;
use crate::policy::denial::Denial;
use crate::server::{Handler, KeptBytes, Ops, OutgoingBody, ReadError, Reply, RequestBody};

const MAX_MESSAGE_BYTES: usize = 1 << 20;
const RECEIVE_TIMEOUT: Duration = Duration::from_secs(10);

/// Each message follows one byte that says whether it is compressed, and four bytes of length.
const MESSAGE_PREFIX_BYTES: usize = 5;
const UNCOMPRESSED: u8 = 0;

const STATUS_NOT_FOUND: u16 = 5;
const STATUS_UNIMPLEMENTED: u16 = 12;
const STATUS_UNAVAILABLE: u16 = 14;

pub fn handler(decider: impl Decider, ops: Arc<Ops>) -> Handler {
    let decider = Arc::new(decider);
    Arc::new(move |request: Request<RequestBody>, _| {
        // A proxy that speaks another protocol would take the 200 of a gRPC error for "allow".
        if !is_grpc(request.headers()) || request.version() != Version::HTTP_2 {
            return Reply::now(Ok(not_grpc_response()));
        }
        match request.uri().path() {
            "/envoy.service.auth.v3.Authorization/Check" => {
                let decider = decider.clone();
                Reply::later(async move {
                    let message = receive_message(request.into_body()).await;
                    let (original, peer) = envoy::read_check(message.clone().unwrap_or_default());
                    // An overload is a denial too. Envoy can be set to allow a call that fails.
                    let original = message.and(original.map_err(Denial::RequestMalformed));
                    let decision = decider.decide(original, peer);
                    Ok(message_response(&envoy::check_response(decision.await?)))
                })
            }
            "/grpc.health.v1.Health/Check" => {
                let ops = ops.clone();
                Reply::later(async move {
                    Ok(match receive_message(request.into_body()).await {
                        Ok(message) => health_response(message, &ops),
                        Err(_) => error_response(STATUS_UNAVAILABLE),
                    })
                })
            }
            _ => Reply::now(Ok(error_response(STATUS_UNIMPLEMENTED))),
        }
    })
}

/// Reads the one message of a call. Returns `None` if the message is late, too large, compressed or
/// badly framed, and an error if the gate has no room for the call.
async fn receive_message(
    RequestBody { body, guard }: RequestBody,
) -> Result<Option<Bytes>, Denial> {
    if guard.is_over_limit() {
        return Err(Denial::TOO_MANY_STREAMS);
    }
    match KeptBytes::new(guard.share()).read(body, MAX_MESSAGE_BYTES, RECEIVE_TIMEOUT).await {
        Ok(bytes) => Ok(unframe(bytes)),
        Err(ReadError::TooLarge | ReadError::TooSlow | ReadError::Broken) => Ok(None),
        Err(ReadError::Overloaded) => Err(Denial::NO_ROOM_FOR_BODY),
    }
}

fn unframe(mut bytes: Bytes) -> Option<Bytes> {
    let compression = bytes.try_get_u8().ok()?;
    let length = bytes.try_get_u32().ok()?;
    (compression == UNCOMPRESSED && length as usize == bytes.len()).then_some(bytes)
}

fn health_response(message: Option<Bytes>, ops: &Ops) -> Response<OutgoingBody> {
    let request = message.and_then(|message| HealthCheckRequest::decode(message).ok());
    // An empty name asks about the whole server.
    match request.as_ref().map(|request| &*request.service) {
        Some(b"" | b"envoy.service.auth.v3.Authorization") => {
            let code = if ops.not_ready_reason().is_none() { SERVING } else { NOT_SERVING };
            message_response(&Code { code })
        }
        _ => error_response(STATUS_NOT_FOUND),
    }
}

fn message_response(message: &impl Message) -> Response<OutgoingBody> {
    let length = message.encoded_len();
    let mut framed = Vec::with_capacity(MESSAGE_PREFIX_BYTES + length);
    framed.push(UNCOMPRESSED);
    framed.extend_from_slice(&(length as u32).to_be_bytes());
    message.encode_raw(&mut framed);
    grpc_response(OutgoingBody::GrpcMessage(Some(framed.into())))
}

fn error_response(status: u16) -> Response<OutgoingBody> {
    let mut response = grpc_response(OutgoingBody::Done);
    response.headers_mut().insert("grpc-status", status.into());
    response
}

fn grpc_response(body: OutgoingBody) -> Response<OutgoingBody> {
    let mut response = Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

fn not_grpc_response() -> Response<OutgoingBody> {
    let mut response =
        Response::new(Bytes::from("this listener speaks Envoy's ext_authz over gRPC\n").into());
    *response.status_mut() = StatusCode::UNSUPPORTED_MEDIA_TYPE;
    response
}
