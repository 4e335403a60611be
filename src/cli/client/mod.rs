//! The one way in which commands call the authority.

mod backoff;

use std::path::Path;
use std::time::Duration;

pub use backoff::Backoff;

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, StatusCode};
use reqwest::{RequestBuilder, Response};
use serde_json::Value;
use url::Url;

use super::Failure;
use super::output::{complain, items};
use crate::config::is_loopback;
use crate::files::client_config;
use crate::policy::{describe, excerpt};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// On top of any time that the authority was asked to wait.
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    base: Url,
    token: Option<HeaderValue>,
}

/// A request in the making.
pub struct Call<'a> {
    client: &'a Client,
    method: Method,
    url: Result<Url, Error>,
    body: Option<String>,
    wait: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Unsendable(String),
    #[error("cannot reach the authority at {address}: {cause}")]
    Unreachable { address: String, cause: String },
    #[error(
        "the answer from {address} was lost, so a change may or may not have been made: {cause}"
    )]
    Lost { address: String, cause: String },
    #[error("{message} ({status})")]
    Refused { status: StatusCode, code: String, message: String },
    #[error("{address} answered {status}, but not as an authority does; check BAILIFF_ADDR")]
    Foreign { address: String, status: StatusCode },
}

impl Client {
    pub fn new(base: Url, cacert: Option<&Path>) -> Result<Self, Failure> {
        // A redirect would take the token elsewhere, and a proxy would see plain HTTP.
        let builder = reqwest::Client::builder()
            .tls_backend_preconfigured(client_config(cacert)?)
            .user_agent(concat!("bailiff/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .pool_max_idle_per_host(0)
            .connect_timeout(CONNECT_TIMEOUT);
        let direct = base.scheme() == "http" || is_loopback(&base);
        let http = if direct { builder.no_proxy() } else { builder }.build()?;
        Ok(Self { http, base, token: None })
    }

    pub fn with_token(&self, token: &str) -> Result<Self, Failure> {
        let mut token = HeaderValue::try_from(token.trim())
            .map_err(|_| Failure::new("the token holds a line break or another stray character"))?;
        token.set_sensitive(true);
        Ok(Self { token: Some(token), ..self.clone() })
    }

    pub fn get(&self, path: &str) -> Call<'_> {
        self.call(Method::GET, path)
    }

    pub fn post(&self, path: &str, body: &Value) -> Call<'_> {
        Call { body: Some(body.to_string()), ..self.call(Method::POST, path) }
    }

    pub fn delete(&self, path: &str) -> Call<'_> {
        self.call(Method::DELETE, path)
    }

    /// The names at a path. To Vault's API an empty list is a 404.
    pub async fn list(&self, path: &str) -> Result<Value, Error> {
        let listed = self.get(path).query("list", "true").find().await?;
        Ok(listed.map_or(Value::Array(Vec::new()), |mut listed| listed["data"]["keys"].take()))
    }

    fn call(&self, method: Method, path: &str) -> Call<'_> {
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path.split('/'));
        }
        // A URL drops these, and what is left could name much more than was meant.
        let url = match path.contains(char::is_control)
            || path.split('/').any(|segment| matches!(segment, "." | ".."))
        {
            true => Err(Error::Unsendable(
                "a name can't be `.` or `..`, or hold a control character".into(),
            )),
            false => Ok(url),
        };
        Call { client: self, method, url, body: None, wait: Duration::ZERO }
    }

    pub fn failed(&self, error: reqwest::Error) -> Error {
        let (address, unsent) = (self.address(), error.is_connect());
        let innermost =
            std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        let mut cause = innermost.last().map(describe).unwrap_or_default();
        if cause.contains("certificate") {
            cause += "; for a private CA, set BAILIFF_CACERT";
        }
        if unsent { Error::Unreachable { address, cause } } else { Error::Lost { address, cause } }
    }

    fn address(&self) -> String {
        self.base.origin().ascii_serialization()
    }

    async fn open(&self, request: RequestBuilder) -> Result<Response, Error> {
        let response = request.send().await.map_err(|error| self.failed(error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let body = self.json(response).await?;
        let message = match (body["errors"].as_array(), &body["message"]) {
            (Some(errors), _) => {
                errors.iter().filter_map(Value::as_str).collect::<Vec<_>>().join("; ")
            }
            (_, Value::String(message)) if body["error"].is_string() => message.clone(),
            _ => return Err(Error::Foreign { address: self.address(), status }),
        };
        let code = body["error"].as_str().unwrap_or_default().into();
        Err(Error::Refused { status, code, message: excerpt(&message, 2000).into() })
    }

    async fn json(&self, response: Response) -> Result<Value, Error> {
        let status = response.status();
        let bytes = response.bytes().await.map_err(|error| self.failed(error))?;
        match serde_json::from_slice(&bytes) {
            Ok(object @ Value::Object(_)) => Ok(object),
            _ if status == StatusCode::NO_CONTENT => Ok(Value::Null),
            _ => Err(Error::Foreign { address: self.address(), status }),
        }
    }
}

impl Call<'_> {
    pub fn query(mut self, name: &str, value: impl ToString) -> Self {
        if let Ok(url) = &mut self.url {
            url.query_pairs_mut().append_pair(name, &value.to_string());
        }
        self
    }

    /// Asks the authority to wait this long for its gates.
    pub fn wait(self, timeout: Option<Duration>) -> Self {
        match timeout {
            Some(wait) => Self { wait, ..self.query("wait", format!("{}ms", wait.as_millis())) },
            None => self,
        }
    }

    /// The answer's JSON. Its warnings go to standard error.
    pub async fn send(self) -> Result<Value, Error> {
        let (client, timeout) = (self.client, TIMEOUT + self.wait);
        let answer = client.json(client.open(self.request()?.timeout(timeout)).await?).await?;
        for warning in items(&answer["warnings"]).iter().filter_map(Value::as_str) {
            complain(&format!("warning: {warning}"));
        }
        Ok(answer)
    }

    /// `None` if there is no such thing.
    pub async fn find(self) -> Result<Option<Value>, Error> {
        match self.send().await {
            Err(Error::Refused { status: StatusCode::NOT_FOUND, message, .. })
                if message.is_empty() =>
            {
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// An answer whose body may go on for ever.
    pub async fn stream(self) -> Result<Response, Error> {
        let client = self.client;
        let opened = tokio::time::timeout(TIMEOUT, client.open(self.request()?)).await;
        opened.map_err(|_| Error::Unreachable {
            address: client.address(),
            cause: "timed out".into(),
        })?
    }

    fn request(self) -> Result<RequestBuilder, Error> {
        let mut request = self.client.http.request(self.method, self.url?);
        if let Some(token) = &self.client.token {
            request = request.header("x-vault-token", token);
        }
        Ok(match self.body {
            Some(body) => request.header(CONTENT_TYPE, "application/json").body(body),
            None => request,
        })
    }
}

impl Error {
    /// Whether the same request may well work later.
    pub fn is_passing(&self) -> bool {
        match self {
            Self::Unsendable(_) => false,
            Self::Unreachable { .. } | Self::Lost { .. } => true,
            Self::Refused { status, .. } | Self::Foreign { status, .. } => {
                status.is_server_error() || *status == StatusCode::TOO_MANY_REQUESTS
            }
        }
    }

    pub fn says(&self, text: &str) -> bool {
        matches!(self, Self::Refused { message, .. } if message == text)
    }
}

/// For arguments that become one segment of a path.
pub fn name(text: &str) -> Result<String, &'static str> {
    match text.trim().is_empty() || text.contains('/') {
        true => Err("a name can't be empty or hold a `/`"),
        false => Ok(text.into()),
    }
}
