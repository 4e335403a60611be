//! Sends a gate's HTTP requests to the replicas of its authority.
//!
//! Every error is text that is fit for the log: it holds no URL and no token.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{HeaderValue, Method, StatusCode};
use reqwest::{Client, RequestBuilder, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use url::Url;

use crate::config::{FileProblem, Follow, Problem};
use crate::files;
use crate::policy::{describe, excerpt};
use crate::telemetry::audit::loggable;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The authority sends a heartbeat twice a second, so a connection that is silent for this long is
/// dead.
const READ_TIMEOUT: Duration = Duration::from_secs(4);
/// How much of an error response's body is quoted.
const QUOTED_BYTES: usize = 200;

/// A replica is named by a number that wraps around at the end of the list of URLs.
pub(super) struct Replicas {
    urls: Vec<Url>,
    client: Client,
    token_file: PathBuf,
    /// The gate's own token, as an `Authorization` header.
    authorization: ArcSwap<HeaderValue>,
    /// The replica that the feed comes from. Other requests try it first.
    current: AtomicUsize,
}

pub(super) struct RequestError {
    pub cause: String,
    /// Whether the replica refused the gate's token.
    pub is_refusal: bool,
}

impl Replicas {
    pub fn new(config: &Follow) -> Result<Self, FileProblem> {
        let client = Client::builder()
            .tls_backend_preconfigured(files::client_config(config.ca_file.as_deref())?)
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .connect_timeout(CONNECT_TIMEOUT)
            .read_timeout(READ_TIMEOUT)
            .build()
            .map_err(|error| Problem::new(describe(&error)).in_file(&config.token_file))?;
        // Starting at random spreads a fleet over the replicas.
        let first = fastrand::usize(..config.urls.len().max(1));
        Ok(Self {
            urls: config.urls.clone(),
            client,
            token_file: config.token_file.clone(),
            authorization: ArcSwap::from_pointee(files::read_bearer(&config.token_file)?),
            current: AtomicUsize::new(first),
        })
    }

    pub fn count(&self) -> usize {
        self.urls.len()
    }

    pub fn current(&self) -> usize {
        self.current.load(Relaxed)
    }

    pub fn move_past(&self, replica: usize) {
        self.current.store(replica + 1, Relaxed);
    }

    /// Names a replica in the log, without the user name or the query of its URL.
    pub fn name(&self, replica: usize) -> String {
        let url = self.url(replica);
        format!("{}{}", url.origin().ascii_serialization(), url.path().trim_end_matches('/'))
    }

    /// Reads the token file again. If the file is bad, the last good token stays in use.
    pub fn reread_token(&self) {
        match files::read_bearer(&self.token_file) {
            Ok(authorization) => self.authorization.store(Arc::new(authorization)),
            Err(problem) => tracing::debug!(cause = %problem, "the gate's token could not be read"),
        }
    }

    /// Returns a successful response whose body has not been read yet.
    pub async fn get(&self, replica: usize, path: &str) -> Result<Response, RequestError> {
        self.send(self.request(Method::GET, replica, path)).await
    }

    /// Tries each replica in turn. Returns the first answer, or the last replica's error.
    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, String> {
        let body = Bytes::from(serde_json::to_vec(body).map_err(|error| error.to_string())?);
        let first = self.current();
        let mut last_error = String::new();
        for replica in first..first + self.count() {
            match self.post_to(replica, path, body.clone()).await {
                Ok(answer) => return Ok(answer),
                Err(cause) => {
                    let replica = self.name(replica);
                    tracing::debug!(replica, path, cause, "request to a replica failed");
                    last_error = cause;
                }
            }
        }
        Err(last_error)
    }

    async fn post_to<T: DeserializeOwned>(
        &self,
        replica: usize,
        path: &str,
        body: Bytes,
    ) -> Result<T, String> {
        let request = self.request(Method::POST, replica, path).body(body);
        read_json(self.send(request).await.map_err(|error| error.cause)?).await
    }

    fn url(&self, replica: usize) -> &Url {
        &self.urls[replica % self.urls.len()]
    }

    fn request(&self, method: Method, replica: usize, path: &str) -> RequestBuilder {
        let base = self.url(replica).as_str().trim_end_matches('/');
        self.client.request(method, format!("{base}/{path}"))
    }

    /// Sends the request with the gate's token. Any status but success is an error.
    async fn send(&self, request: RequestBuilder) -> Result<Response, RequestError> {
        let authorization = self.authorization.load_full();
        let request = request.header(AUTHORIZATION, &*authorization);
        let mut response = request
            .send()
            .await
            .map_err(|error| RequestError { cause: describe_failure(error), is_refusal: false })?;
        if response.status().is_success() {
            return Ok(response);
        }
        // The status is the error. The body only adds to it, so a failure to read it is ignored.
        let body = response.chunk().await.ok().flatten().unwrap_or_default();
        let status = response.status();
        Err(RequestError {
            cause: format!("the answer is {status}: {}", quote(&body, &authorization)),
            is_refusal: matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN),
        })
    }
}

pub(super) async fn read_json<T: DeserializeOwned>(response: Response) -> Result<T, String> {
    let body = response.bytes().await.map_err(describe_failure)?;
    // An error from serde can quote a value of the body.
    serde_json::from_slice(&body)
        .map_err(|error| format!("the answer can't be read: {}", loggable(&error.to_string())))
}

pub(super) fn describe_failure(error: reqwest::Error) -> String {
    describe(&error.without_url())
}

/// Returns the start of an error response's body, without tokens. A proxy's error page may repeat
/// the request. The gate's own token is removed by its value, because an operator may have chosen a
/// token that doesn't look like one.
fn quote(body: &[u8], authorization: &HeaderValue) -> String {
    let header = String::from_utf8_lossy(authorization.as_bytes());
    let token = header.strip_prefix("Bearer ").unwrap_or(&header);
    let text = String::from_utf8_lossy(body).replace(token, "[redacted]");
    excerpt(&loggable(text.trim()), QUOTED_BYTES).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quoted_error_page_holds_no_token() {
        let authorization = HeaderValue::from_static("Bearer chosen-by-hand");
        for (body, quoted) in [
            (" permission denied\n", "permission denied"),
            ("bad header: Bearer chosen-by-hand.", "bad header: Bearer [redacted]."),
            ("bad body: eyJhbGciOiJFUzI1NiJ9.e30.c2ln", "bad body: [redacted]"),
        ] {
            assert_eq!(quote(body.as_bytes(), &authorization), quoted);
        }
    }

    #[test]
    fn a_token_at_the_end_of_the_quote_is_not_shown_in_part() {
        let authorization = HeaderValue::from_static("Bearer chosen-by-hand");
        let padding = "x".repeat(QUOTED_BYTES - 6);
        let body = format!("{padding}chosen-by-hand");
        assert_eq!(quote(body.as_bytes(), &authorization), format!("{padding}[redac…"));
    }
}
