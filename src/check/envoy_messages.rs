//! The fields of `envoy.service.auth.v3` and `grpc.health.v1` that the gate uses.
//!
//! Text is declared as bytes, which is the same on the wire. With generated types, a header that is
//! not UTF-8 would fail to decode, and Envoy can be set to let a failed check through.

use bytes::Bytes;
use prost::Message;

#[derive(Message)]
pub struct CheckRequest {
    #[prost(message, optional, tag = "1")]
    pub attributes: Option<AttributeContext>,
}

#[derive(Message)]
pub struct AttributeContext {
    #[prost(message, optional, tag = "1")]
    pub source: Option<Peer>,
    #[prost(message, optional, tag = "4")]
    pub request: Option<Request>,
}

#[derive(Message)]
pub struct Peer {
    #[prost(message, optional, tag = "1")]
    pub address: Option<Address>,
}

#[derive(Message)]
pub struct Address {
    #[prost(message, optional, tag = "1")]
    pub socket_address: Option<SocketAddress>,
}

#[derive(Message)]
pub struct SocketAddress {
    #[prost(bytes = "bytes", tag = "2")]
    pub address: Bytes,
}

#[derive(Message)]
pub struct Request {
    #[prost(message, optional, tag = "2")]
    pub http: Option<HttpRequest>,
}

#[derive(Message)]
pub struct HttpRequest {
    #[prost(bytes = "bytes", tag = "2")]
    pub method: Bytes,
    /// Envoy declares a map. On the wire, a map is a list of keys and values.
    #[prost(message, repeated, tag = "3")]
    pub headers: Vec<Header>,
    #[prost(bytes = "bytes", tag = "4")]
    pub path: Bytes,
    #[prost(bytes = "bytes", tag = "5")]
    pub host: Bytes,
    /// Envoy sends this field in place of `headers` if `encode_raw_headers` is set.
    #[prost(message, optional, tag = "13")]
    pub header_map: Option<HeaderMap>,
}

#[derive(Message)]
pub struct HeaderMap {
    #[prost(message, repeated, tag = "1")]
    pub headers: Vec<Header>,
}

#[derive(Message)]
pub struct Header {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    pub value: Bytes,
    #[prost(bytes = "bytes", tag = "3")]
    pub raw_value: Bytes,
}

/// Envoy reads an empty response as "allow", so `status` is never left out.
#[derive(Message)]
pub struct CheckResponse {
    #[prost(message, required, tag = "1")]
    pub status: Code,
    #[prost(message, optional, tag = "2")]
    pub denied_response: Option<DeniedHttpResponse>,
    #[prost(message, optional, tag = "3")]
    pub ok_response: Option<OkHttpResponse>,
}

/// `google.rpc.Status`, `HttpStatus` and `HealthCheckResponse` all start with one number, so this
/// type stands for all three.
#[derive(Message)]
pub struct Code {
    #[prost(int32, tag = "1")]
    pub code: i32,
}

#[derive(Message)]
pub struct DeniedHttpResponse {
    #[prost(message, required, tag = "1")]
    pub status: Code,
    #[prost(message, repeated, tag = "2")]
    pub headers: Vec<HeaderOption>,
    #[prost(bytes = "bytes", tag = "3")]
    pub body: Bytes,
}

#[derive(Message)]
pub struct OkHttpResponse {
    #[prost(message, repeated, tag = "2")]
    pub headers: Vec<HeaderOption>,
    #[prost(bytes = "bytes", repeated, tag = "5")]
    pub headers_to_remove: Vec<Bytes>,
}

#[derive(Message)]
pub struct HeaderOption {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(int32, tag = "3")]
    pub append_action: i32,
}

/// The `google.rpc.Status` that allows a request.
pub const OK: i32 = 0;
/// The `append_action` with which the gate's header replaces one that the client sent.
pub const OVERWRITE_IF_EXISTS_OR_ADD: i32 = 2;

#[derive(Message)]
pub struct HealthCheckRequest {
    #[prost(bytes = "bytes", tag = "1")]
    pub service: Bytes,
}

pub const SERVING: i32 = 1;
pub const NOT_SERVING: i32 = 2;
