//! Follows an authority in another process, over any of its replicas.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::BoxFuture;
use http::header::AUTHORIZATION;
use http::{HeaderValue, Method};
use reqwest::{Client, RequestBuilder, Response};
use serde::Serialize;
use serde_json::{Value, json};

use super::{AuthorityClient, Lines};
use crate::api_types::feed::{Report, Resolution, VERSION};
use crate::config::{FileProblem, Follow, Problem};
use crate::files;
use crate::policy::warrant::WarrantIndex;
use crate::policy::{describe, excerpt};
use crate::state::FeedState;

/// Heartbeats come twice a second.
const SILENCE: Duration = Duration::from_secs(4);
const RETRY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(3));

pub struct Follower {
    config: Follow,
    client: Client,
    token: ArcSwap<HeaderValue>,
    /// The replica that answered last.
    replica: AtomicUsize,
}

impl Follower {
    pub fn new(config: &Follow) -> Result<Self, FileProblem> {
        let client = Client::builder()
            .tls_backend_preconfigured(files::client_config(config.ca_file.as_deref())?)
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .connect_timeout(Duration::from_secs(2))
            .read_timeout(SILENCE)
            .build();
        Ok(Self {
            client: client
                .map_err(|error| Problem::new(describe(&error)).in_file(&config.token_file))?,
            token: ArcSwap::from_pointee(files::bearer_in(&config.token_file)?),
            replica: fastrand::usize(..config.urls.len().max(1)).into(),
            config: config.clone(),
        })
    }

    pub async fn follow_forever(
        &self,
        feed: &FeedState,
        publish: impl Fn(WarrantIndex),
    ) -> Infallible {
        let (mut pause, mut said) = (RETRY.0, None);
        loop {
            let (before, replica) = (feed.last_heartbeat(), self.replica.load(Relaxed));
            let Err(cause) = self.follow(replica, feed, &publish, false).await else { continue };
            if feed.last_heartbeat() != before {
                (pause, said) = (RETRY.0, None);
            }
            if said.replace(cause.clone()).as_ref() != Some(&cause) {
                tracing::warn!(cause, "the feed from the authority was lost");
            }
            self.replica.store(replica + 1, Relaxed);
            // A fleet that lost its authority together must not return together.
            tokio::time::sleep(pause.mul_f64(fastrand::f64())).await;
            pause = (2 * pause).min(RETRY.1);
            self.reread_token();
        }
    }

    /// For commands that don't stay running.
    pub async fn catch_up(
        &self,
        feed: &FeedState,
        publish: impl Fn(WarrantIndex),
    ) -> Result<(), String> {
        let mut result = Ok(());
        for replica in 0..self.config.urls.len() {
            result = self.follow(replica, feed, &publish, true).await;
            if result.is_ok() {
                break;
            }
        }
        result
    }

    /// Asks about an opaque token without spending one of its uses.
    pub async fn inspect(&self, token: &str) -> Result<Resolution, String> {
        self.post("v1/feed/resolve", &json!({"token": token, "inspect": true})).await
    }

    /// Renews the gate's own token when a third of its life has gone.
    pub async fn renew_forever(&self) -> Infallible {
        loop {
            self.reread_token();
            let renewed = self.post::<Value>("v1/auth/token/renew-self", &json!({})).await;
            let seconds = renewed.ok().and_then(|answer| answer["auth"]["lease_duration"].as_f64());
            // A token that can't be renewed may be replaced in its file by one that can.
            let pause = match seconds {
                Some(seconds) => seconds / 3.0,
                None if self.is_lasting().await => 60.0,
                None => 1.0,
            };
            tokio::time::sleep(Duration::from_secs_f64(pause.clamp(0.2, 3600.0))).await;
        }
    }

    /// Whether the token is good and simply not renewable.
    async fn is_lasting(&self) -> bool {
        let request =
            self.request(Method::GET, self.replica.load(Relaxed), "v1/auth/token/lookup-self");
        json::<Value>(request).await.is_ok_and(|token| token["data"]["renewable"] != true)
    }

    /// Ends with an error, or, `until_caught_up`, at the first heartbeat.
    async fn follow(
        &self,
        replica: usize,
        feed: &FeedState,
        publish: impl Fn(WarrantIndex),
        until_caught_up: bool,
    ) -> Result<(), String> {
        let from = feed.cursor().map(|at| format!("&position={}&tag={}", at.position, at.tag));
        let path = format!("v1/feed?version={VERSION}{}", from.unwrap_or_default());
        let mut response = send(self.request(Method::GET, replica, &path)).await?;
        let mut lines = Lines::default();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            lines.take(&chunk, feed, &publish)?;
            if until_caught_up && feed.last_heartbeat().is_some() {
                return Ok(());
            }
        }
        Err("the authority closed the connection".into())
    }

    async fn post<T: serde::de::DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, String> {
        let body = bytes::Bytes::from(serde_json::to_vec(body).map_err(|error| error.to_string())?);
        let (first, mut result) = (self.replica.load(Relaxed), Err(String::new()));
        for replica in first..first + self.config.urls.len() {
            result = json(self.request(Method::POST, replica, path).body(body.clone())).await;
            if result.is_ok() {
                break;
            }
        }
        result
    }

    fn request(&self, method: Method, replica: usize, path: &str) -> RequestBuilder {
        let base =
            self.config.urls[replica % self.config.urls.len()].as_str().trim_end_matches('/');
        self.client
            .request(method, format!("{base}/{path}"))
            .header(AUTHORIZATION, &**self.token.load())
    }

    /// The last good token stays if the file is bad.
    fn reread_token(&self) {
        if let Ok(token) = files::bearer_in(&self.config.token_file) {
            self.token.store(Arc::new(token));
        }
    }
}

impl AuthorityClient for Follower {
    fn resolve(&self, token: String) -> BoxFuture<'_, Result<Resolution, String>> {
        Box::pin(async move { self.post("v1/feed/resolve", &json!({"token": token})).await })
    }

    fn report(&self, report: Report) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(async move { self.post::<Value>("v1/feed/report", &report).await.map(drop) })
    }
}

async fn send(request: RequestBuilder) -> Result<Response, String> {
    let mut response = request.send().await.map_err(failed)?;
    if response.status().is_success() {
        return Ok(response);
    }
    let said = response.chunk().await.ok().flatten().unwrap_or_default();
    Err(format!(
        "the answer is {}: {}",
        response.status(),
        excerpt(String::from_utf8_lossy(&said).trim(), 200)
    ))
}

async fn json<T: serde::de::DeserializeOwned>(request: RequestBuilder) -> Result<T, String> {
    let body = send(request).await?.bytes().await.map_err(failed)?;
    serde_json::from_slice(&body).map_err(|error| format!("the answer can't be read: {error}"))
}

fn failed(error: reqwest::Error) -> String {
    describe(&error.without_url())
}
