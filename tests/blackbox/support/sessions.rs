//! Opens sessions and issues warrants at an [`Authority`], for tests that need those as setup.

use futures_util::future::join_all;

use super::{
    Authority, REVOKED, Reply, RequestBuilder, TokenPair, Value, claims_of, json, now, text,
    wait_until,
};

/// How `/authn/` refuses a token whose session has ended.
pub const SESSION_ENDED: &str = "401 token_revoked";
pub const BAD_REQUEST: &str = "400 invalid_request";

pub async fn session(authority: &Authority, subject: &str) -> TokenPair {
    authority.log_in(json!({"sub": subject})).await
}

pub async fn refreshed(authority: &Authority, pair: &TokenPair) -> TokenPair {
    TokenPair::from_json(&authority.refresh(&pair.refresh).await.success())
}

pub async fn exchanged(authority: &Authority, token: &str, parameters: &[(&str, &str)]) -> String {
    text(&authority.exchange(token, parameters).await.success()["access_token"])
}

/// Sends all requests at once, each on its own connection.
pub async fn race(requests: impl IntoIterator<Item = RequestBuilder>) -> Vec<Reply> {
    join_all(requests.into_iter().map(RequestBuilder::into_future)).await
}

pub async fn assert_ended(authority: &Authority, pair: &TokenPair) {
    assert_eq!(authority.outcome(&pair.access).await, REVOKED);
    assert_eq!(authority.refresh(&pair.refresh).outcome().await, SESSION_ENDED);
}

/// Returns the seconds between a JWT's `iat` and its `exp`.
pub fn ttl_seconds(jwt: &str) -> u64 {
    let claims = claims_of(jwt);
    claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap()
}

pub async fn wait_for_second(second: u64) {
    wait_until("the clock", async || now() >= second).await;
}

pub async fn put_warrant(authority: &Authority, id: &str, warrant: Value) -> Value {
    authority.as_root("PUT", &format!("/v1/warrants/{id}")).json(warrant).await.success()
}

pub async fn lift_warrant(authority: &Authority, id: &str) {
    assert_eq!(authority.as_root("DELETE", &format!("/v1/warrants/{id}")).await.status, 204);
}

pub async fn api_warrants(authority: &Authority) -> Vec<Value> {
    authority.read("/v1/warrants").await["warrants"].as_array().unwrap().clone()
}

/// Returns the outcome of `lookup-self`, which every live service or batch token may call.
pub async fn lookup_self(authority: &Authority, token: &str) -> String {
    authority.api("GET", "/v1/auth/token/lookup-self").token(token).outcome().await
}

/// The gates that have reported to the authority.
pub async fn gates(authority: &Authority) -> Vec<Value> {
    authority.read("/v1/gates").await["gates"].as_array().unwrap().clone()
}
