//! The HTTP client through which every command calls the authority.
//!
//! Requests and replies are the structs in [`crate::api_types`]. These invariants hold:
//!
//! - The token goes only to the address that the user gave. The client follows no redirect, and
//!   sends no plain HTTP through a proxy.
//! - The client never retries. The caller knows whether a request is safe to repeat.
//! - Each request is logged at `debug` with its method, its route's template, and its status or the
//!   cause of its failure. No path parameter, query, header or body is logged.

mod backoff;
mod error;
mod response;
mod route;
mod verbatim;

use std::path::Path;
use std::time::Duration;

pub use backoff::Backoff;
pub use error::Error;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method};
pub use response::Response;
use response::{RequestSummary, Warnings};
pub use route::Route;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use url::Url;
pub use verbatim::Verbatim;

use super::failure::Failure;
use crate::api_types::vault::KeyList;
use crate::config::is_loopback;
use crate::files::client_config;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a request may take, in addition to any time that the authority was asked to wait.
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    base: Url,
    token: Option<HeaderValue>,
}

/// A request that has not been sent yet. Any error in building it is returned when it is sent.
pub struct Request<'a> {
    client: &'a Client,
    method: Method,
    route: Route,
    query: Vec<(&'static str, String)>,
    body: Option<serde_json::Result<String>>,
    timeout: Duration,
}

/// Vault's envelope, for a route whose reply always has `data`.
#[derive(Deserialize)]
struct DataEnvelope<T> {
    data: T,
}

impl Client {
    pub fn new(base: Url, cacert: Option<&Path>) -> Result<Self, Failure> {
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(client_config(cacert)?)
            .user_agent(concat!("bailiff/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .pool_max_idle_per_host(0)
            .connect_timeout(CONNECT_TIMEOUT);
        if base.scheme() == "http" || is_loopback(&base) {
            builder = builder.no_proxy();
        }
        Ok(Self { http: builder.build()?, base, token: None })
    }

    pub fn with_token(&self, token: &str) -> Result<Self, Failure> {
        let mut token = HeaderValue::try_from(token.trim())
            .map_err(|_| Failure::new("the token holds a line break or another stray character"))?;
        token.set_sensitive(true);
        Ok(Self { token: Some(token), ..self.clone() })
    }

    pub fn get(&self, route: impl Into<Route>) -> Request<'_> {
        self.request(Method::GET, route.into())
    }

    pub fn post(&self, route: impl Into<Route>, body: &impl Serialize) -> Request<'_> {
        let mut request = self.request(Method::POST, route.into());
        request.body = Some(serde_json::to_string(body));
        request
    }

    pub fn delete(&self, route: impl Into<Route>) -> Request<'_> {
        self.request(Method::DELETE, route.into())
    }

    /// Returns the names under a path. Vault's API answers 404 if there are none.
    pub async fn list(&self, route: impl Into<Route>) -> Result<Vec<String>, Error> {
        match self.get(route).query("list", true).send_for_data::<KeyList>().await {
            Ok(list) => Ok(list.keys),
            Err(error) if error.is_not_found() => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    fn request(&self, method: Method, route: Route) -> Request<'_> {
        Request { client: self, method, route, query: Vec::new(), body: None, timeout: TIMEOUT }
    }
}

impl Request<'_> {
    pub fn query(mut self, name: &'static str, value: impl ToString) -> Self {
        self.query.push((name, value.to_string()));
        self
    }

    /// Asks the authority to wait this long for its gates to confirm the change.
    pub fn wait_for_gates(mut self, wait: Duration) -> Self {
        self.timeout += wait;
        self.query("wait", format!("{}ms", wait.as_millis()))
    }

    /// Sends the request, and reads the reply as `T`. The reply's warnings go to standard error.
    pub async fn send<T: DeserializeOwned>(self) -> Result<T, Error> {
        let summary = self.summary();
        let timeout = self.timeout;
        let response = execute(self.build()?.timeout(timeout), summary).await?;
        response.parse().await
    }

    /// Sends the request, and returns the `data` in Vault's envelope.
    pub async fn send_for_data<T: DeserializeOwned>(self) -> Result<T, Error> {
        let envelope: DataEnvelope<T> = self.send().await?;
        Ok(envelope.data)
    }

    /// Sends a request of which only the success matters.
    pub async fn send_ignoring_reply(self) -> Result<(), Error> {
        self.send::<IgnoredAny>().await?;
        Ok(())
    }

    /// Sends a request whose reply holds at most warnings. They are both printed and returned.
    pub async fn send_for_warnings(self) -> Result<Vec<String>, Error> {
        Ok(Warnings::of(&self.send().await?))
    }

    /// Sends the request, and returns when the response begins. The body has no time limit.
    pub async fn open(self) -> Result<Response, Error> {
        let summary = self.summary();
        let timeout = self.timeout;
        match tokio::time::timeout(timeout, execute(self.build()?, summary.clone())).await {
            Ok(result) => result,
            Err(_) => Err(summary.timed_out()),
        }
    }

    fn summary(&self) -> RequestSummary {
        RequestSummary {
            address: self.client.base.origin().ascii_serialization(),
            method: self.method.clone(),
            route: self.route.template(),
        }
    }

    fn build(self) -> Result<reqwest::RequestBuilder, Error> {
        let url = self.url()?;
        let mut request = self.client.http.request(self.method, url);
        if let Some(token) = &self.client.token {
            request = request.header("x-vault-token", token);
        }
        if let Some(body) = self.body {
            let body = body.map_err(|error| Error::InvalidRequest(error.to_string()))?;
            request = request.header(CONTENT_TYPE, "application/json").body(body);
        }
        Ok(request)
    }

    fn url(&self) -> Result<Url, Error> {
        if !self.route.survives_in_a_url() {
            return Err(Error::InvalidRequest(
                "a name can't be `.` or `..`, or hold a control character".into(),
            ));
        }
        let mut url = self.client.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(self.route.segments());
        }
        for (name, value) in &self.query {
            url.query_pairs_mut().append_pair(name, value);
        }
        Ok(url)
    }
}

async fn execute(
    request: reqwest::RequestBuilder,
    summary: RequestSummary,
) -> Result<Response, Error> {
    let response = request.send().await.map_err(|error| summary.transport_error(error))?;
    Response::check(response, summary).await
}
