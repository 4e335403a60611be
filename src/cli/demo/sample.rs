//! The programs around the gate in the demo: an identity provider, a service and a client.

use std::convert::Infallible;
use std::net::SocketAddr;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use http::header::{AUTHORIZATION, HOST};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};

use crate::cli::failure::Failure;

const TOKEN_LIFETIME_SECONDS: u64 = 3600;

/// An identity provider. Its signing key is made for this run, and never leaves memory.
pub struct Provider {
    key: EncodingKey,
    public: Vec<u8>,
}

impl Provider {
    pub fn new() -> Result<Self, Failure> {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?;
        let public = pair.public_key().as_der()?.as_ref().to_vec();
        Ok(Self { key: EncodingKey::from_ec_der(pair.to_pkcs8v1()?.as_ref()), public })
    }

    pub fn public_key(&self) -> &[u8] {
        &self.public
    }

    pub fn token(&self, subject: &str) -> Result<String, Failure> {
        let now = jsonwebtoken::get_current_timestamp();
        let claims = json!({
            "iss": "https://demo.example", "aud": "orders", "sub": subject, "scope": "orders:read",
            "jti": format!("{:08x}", fastrand::u32(..)), "iat": now, "exp": now + TOKEN_LIFETIME_SECONDS,
        });
        Ok(jsonwebtoken::encode(&Header::new(Algorithm::ES256), &claims, &self.key)?)
    }
}

/// Starts a service that greets whoever the gate says is calling.
pub async fn start_upstream() -> std::io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let greet = hyper::service::service_fn(|request: Request<Incoming>| async move {
        let subject = request.headers().get("x-auth-subject").and_then(|name| name.to_str().ok());
        Ok::<_, Infallible>(Response::new(format!("{}\n", json!({"hello": subject}))))
    });
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(TokioIo::new(stream), greet),
            );
        }
    });
    Ok(address)
}

/// Sends a request with a bearer token to the gate, as the service's client would.
pub async fn get(gate: SocketAddr, path: &str, token: &str) -> Result<Response<String>, Failure> {
    let stream = TokioIo::new(TcpStream::connect(gate).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);
    let request = Request::get(path)
        .header(HOST, gate.to_string())
        .header(AUTHORIZATION, format!("Bearer {token}"))
        .body(String::new())?;
    let (head, body) = sender.send_request(request).await?.into_parts();
    let body = body.collect().await?.to_bytes();
    Ok(Response::from_parts(head, String::from_utf8_lossy(&body).into()))
}
