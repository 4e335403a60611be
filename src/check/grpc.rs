//! The two unary gRPC methods of an `envoy-grpc` listener.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use prost::Message;

use super::envoy_messages::{Code, HealthCheckRequest, NOT_SERVING, SERVING};
use super::{Decided, Original, envoy};
use crate::gate::is_grpc;
use crate::server::accept::Handler;
use crate::server::body::{OutgoingBody, RequestBody};
use crate::server::ops::Ops;
use crate::server::{Peer, Reply};

const MAX_MESSAGE_BYTES: usize = 1 << 20;
const TIMEOUT: Duration = Duration::from_secs(10);

const NOT_FOUND: u16 = 5;
const UNIMPLEMENTED: u16 = 12;

pub fn handler(
    decide: impl Fn(Original, Peer) -> Decided + Send + Sync + 'static,
    ops: Arc<Ops>,
) -> Handler {
    let decide = Arc::new(decide);
    Arc::new(move |request: Request<RequestBody>, _| {
        // A proxy that speaks another protocol would take the 200 of a gRPC error for "allow".
        if !is_grpc(request.headers()) || request.version() != http::Version::HTTP_2 {
            return Reply::now(Ok(misdirected()));
        }
        match request.uri().path() {
            "/envoy.service.auth.v3.Authorization/Check" => {
                let decide = decide.clone();
                Reply::later(async move {
                    let (original, peer) = envoy::read(receive(request.into_body()).await);
                    let decided = decide(original, peer);
                    Ok(send(&envoy::write(decided.await?)))
                })
            }
            "/grpc.health.v1.Health/Check" => {
                let ops = ops.clone();
                Reply::later(async move { Ok(health(receive(request.into_body()).await, &ops)) })
            }
            _ => Reply::now(Ok(fail(UNIMPLEMENTED))),
        }
    })
}

fn health(message: Option<Bytes>, ops: &Ops) -> Response<OutgoingBody> {
    let asked = message.and_then(|message| HealthCheckRequest::decode(message).ok());
    match asked.as_ref().map(|asked| &*asked.service) {
        Some(b"" | b"envoy.service.auth.v3.Authorization") => send(&Code {
            code: if ops.not_ready_reason().is_none() { SERVING } else { NOT_SERVING },
        }),
        _ => fail(NOT_FOUND),
    }
}

/// The call's one message: a byte that says it is not compressed, its length, and itself.
async fn receive(RequestBody { body, guard: _guard }: RequestBody) -> Option<Bytes> {
    let whole = Limited::new(body, MAX_MESSAGE_BYTES).collect();
    let mut framed = tokio::time::timeout(TIMEOUT, whole).await.ok()?.ok()?.to_bytes();
    let (compressed, length) = (framed.try_get_u8().ok()?, framed.try_get_u32().ok()?);
    (compressed == 0 && length as usize == framed.len()).then_some(framed)
}

fn send(message: &impl Message) -> Response<OutgoingBody> {
    let length = message.encoded_len();
    let mut framed = Vec::with_capacity(5 + length);
    framed.push(0);
    framed.extend_from_slice(&(length as u32).to_be_bytes());
    message.encode_raw(&mut framed);
    respond(OutgoingBody::GrpcMessage(Some(framed.into())))
}

fn fail(status: u16) -> Response<OutgoingBody> {
    let mut response = respond(OutgoingBody::Done);
    response.headers_mut().insert("grpc-status", status.into());
    response
}

fn respond(body: OutgoingBody) -> Response<OutgoingBody> {
    let mut response = Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

fn misdirected() -> Response<OutgoingBody> {
    let mut response =
        Response::new(Bytes::from("this listener speaks Envoy's ext_authz over gRPC\n").into());
    *response.status_mut() = StatusCode::UNSUPPORTED_MEDIA_TYPE;
    response
}
