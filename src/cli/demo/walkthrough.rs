//! What the demo shows. Each line of it is a real request and its answer.

use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use http::StatusCode;
use serde_json::{Value, json};

use super::heading;
use super::sample::get;
use crate::cli::client::{Client, Error};
use crate::cli::output::cell;
use crate::cli::{Failure, say};

const WARRANT: &str = "warrants: [{id: stolen-laptop, match: {subject: alice}}]";

pub async fn of_a_warrant(
    gate: SocketAddr,
    warrants: &Path,
    alice: &str,
    bob: &str,
) -> Result<(), Failure> {
    heading("1. Alice calls the service with her provider's token, good for another hour.");
    visit(gate, "/orders", alice, StatusCode::OK).await?;

    heading("2. Her laptop is stolen, so a warrant is saved to warrants.yaml:");
    say(&format!("     {WARRANT}"));
    std::fs::write(warrants, format!("{WARRANT}\n"))?;
    let saved = Instant::now();
    while get(gate, "/orders", alice).await?.0 == StatusCode::OK
        && saved.elapsed() < Duration::from_secs(10)
    {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    say(&format!(
        "   {} ms later her token is stopped, and Bob's is not.",
        saved.elapsed().as_millis()
    ));
    visit(gate, "/orders", alice, StatusCode::FORBIDDEN).await?;
    visit(gate, "/orders", bob, StatusCode::OK).await
}

/// `authority` has the root token, as a login service would have one of its own.
pub async fn of_a_session(gate: SocketAddr, authority: &Client) -> Result<(), Failure> {
    heading("3. Carol logs in at the authority. Her token is not for the billing area.");
    let login = json!({"sub": "carol", "scope": "orders:read", "claims": {"role": "finance"}});
    let first = post(authority, "tokens", &login, "an access token and a refresh token").await?;
    let access = cell(&first["accessToken"]);
    visit(gate, "/orders", &access, StatusCode::OK).await?;
    visit(gate, "/billing", &access, StatusCode::FORBIDDEN).await?;

    heading("4. She works in finance, so she can be promoted into it.");
    let exchange = json!({
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "subject_token": access,
        "area": "billing",
    });
    let promoted = post(authority, "oauth/token", &exchange, "a token for billing").await?;
    visit(gate, "/billing", &cell(&promoted["access_token"]), StatusCode::OK).await?;

    heading("5. She refreshes. A thief tries the same refresh token, and that ends the session.");
    let refresh = json!({"refreshToken": first["refreshToken"]});
    let second = post(authority, "authn/refresh", &refresh, "a new pair").await?;
    match authority.post("authn/refresh", &refresh).send().await {
        Err(Error::Refused { status: StatusCode::UNAUTHORIZED, code, .. }) => {
            show("POST /authn/refresh", &format!("401 {code}"));
        }
        _ => return Err(Failure::new("the second use should have been refused")),
    }
    visit(gate, "/orders", &cell(&second["accessToken"]), StatusCode::FORBIDDEN).await
}

async fn post(authority: &Client, path: &str, body: &Value, gives: &str) -> Result<Value, Failure> {
    let response = authority.post(path, body).stream().await?;
    show(&format!("POST /{path}"), &format!("{} {gives}", response.status().as_u16()));
    Ok(serde_json::from_slice(&response.bytes().await?)?)
}

async fn visit(
    gate: SocketAddr,
    path: &str,
    token: &str,
    expected: StatusCode,
) -> Result<(), Failure> {
    let (status, body) = get(gate, path, token).await?;
    let body: Value = serde_json::from_str(&body)?;
    show(
        &format!("GET {path}"),
        &format!("{} {}", status.as_u16(), cell(body.get("error").unwrap_or(&body))),
    );
    if status == expected {
        Ok(())
    } else {
        Err(Failure::new(format!("that should have been {expected}")))
    }
}

fn show(request: &str, answer: &str) {
    say(&format!("     {request:19} -> {answer}"));
}
