//! The steps that the demo shows. Each request is really sent, and the demo fails if the answer is
//! not the one that the step promises.

use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Map;

use super::sample;
use crate::api_types::error::ErrorReply;
use crate::api_types::oauth::{ExchangeGrant, TokenReply, TokenRequest};
use crate::api_types::sessions::{OpenSessionRequest, RefreshRequest, TokenPair};
use crate::cli::client::{Client, Error};
use crate::cli::failure::Failure;
use crate::cli::output::print_line;

const WARRANT: &str = "warrants: [{id: stolen-laptop, match: {subject: alice}}]";
const RELOAD_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// Shows that a warrant in a file stops Alice's token, and not Bob's.
pub async fn show_warrant(
    gate: SocketAddr,
    warrant_file: &Path,
    alice: &str,
    bob: &str,
) -> Result<(), Failure> {
    print_heading("1. Alice calls the service with her provider's token, good for another hour.");
    call_gate(gate, "/orders", alice, StatusCode::OK).await?;

    print_heading("2. Her laptop is stolen, so a warrant is saved to warrants.yaml:");
    print_line(&format!("     {WARRANT}"));
    std::fs::write(warrant_file, format!("{WARRANT}\n"))?;
    let saved_at = Instant::now();
    while sample::get(gate, "/orders", alice).await?.status() == StatusCode::OK
        && saved_at.elapsed() < RELOAD_TIMEOUT
    {
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    let millis = saved_at.elapsed().as_millis();
    print_line(&format!("   {millis} ms later her token is stopped, and Bob's is not."));
    call_gate(gate, "/orders", alice, StatusCode::FORBIDDEN).await?;
    call_gate(gate, "/orders", bob, StatusCode::OK).await
}

/// Shows a login, a move into another area, and a stolen refresh token. `authority` sends the root
/// token, where a real login service would send a token of its own.
pub async fn show_session(gate: SocketAddr, authority: &Client) -> Result<(), Failure> {
    print_heading("3. Carol logs in at the authority. Her token is not for the billing area.");
    let login = OpenSessionRequest {
        sub: "carol".into(),
        scope: vec!["orders:read".into()],
        claims: Map::from_iter([("role".into(), "finance".into())]),
        ..OpenSessionRequest::default()
    };
    let first: TokenPair =
        call_authority(authority, "/tokens", &login, "an access token and a refresh token").await?;
    call_gate(gate, "/orders", access_token(&first)?, StatusCode::OK).await?;
    call_gate(gate, "/billing", access_token(&first)?, StatusCode::FORBIDDEN).await?;

    print_heading("4. She works in finance, so she can be promoted into it.");
    let exchange = TokenRequest::Exchange(ExchangeGrant {
        subject_token: access_token(&first)?.into(),
        area: Some("billing".into()),
        ..ExchangeGrant::default()
    });
    let promoted: TokenReply =
        call_authority(authority, "/oauth/token", &exchange, "a token for billing").await?;
    call_gate(gate, "/billing", &promoted.access_token, StatusCode::OK).await?;

    print_heading(
        "5. She refreshes. A thief tries the same refresh token, and that ends the session.",
    );
    let refresh = RefreshRequest { refresh_token: first.refresh_token, token_transport: None };
    let second: TokenPair =
        call_authority(authority, "/authn/refresh", &refresh, "a new pair").await?;
    let reuse = authority.post("/authn/refresh", &refresh).send_ignoring_reply().await;
    let Err(Error::Refused { status: status @ StatusCode::UNAUTHORIZED, code, .. }) = reuse else {
        return Err(Failure::new("the second use should have been refused"));
    };
    print_request("POST /authn/refresh", status, &code);
    call_gate(gate, "/orders", access_token(&second)?, StatusCode::FORBIDDEN).await
}

pub fn print_heading(text: &str) {
    print_line("");
    print_line(text);
}

/// The reply holds tokens, so the demo prints `description` in its place.
async fn call_authority<T: DeserializeOwned>(
    authority: &Client,
    route: &'static str,
    body: &impl Serialize,
    description: &str,
) -> Result<T, Failure> {
    let response = authority.post(route, body).open().await?;
    print_request(&format!("POST {route}"), response.status(), description);
    Ok(response.parse().await?)
}

async fn call_gate(
    gate: SocketAddr,
    path: &str,
    token: &str,
    expected: StatusCode,
) -> Result<(), Failure> {
    let response = sample::get(gate, path, token).await?;
    let description = match serde_json::from_str(response.body()) {
        Ok(ErrorReply::Plain { error, .. }) => error,
        _ => response.body().trim_end().into(),
    };
    print_request(&format!("GET {path}"), response.status(), &description);
    if response.status() != expected {
        return Err(Failure::new(format!("that should have been {expected}")));
    }
    Ok(())
}

fn access_token(pair: &TokenPair) -> Result<&str, Failure> {
    pair.access_token.as_deref().ok_or_else(|| Failure::new("the answer holds no token"))
}

fn print_request(request: &str, status: StatusCode, description: &str) {
    print_line(&format!("     {request:19} -> {} {description}", status.as_u16()));
}
