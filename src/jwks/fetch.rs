//! One attempt to get an issuer's keys over HTTP, with caps on time and size.

use std::path::Path;
use std::time::Duration;

use http::header::{ACCEPT, AGE, AUTHORIZATION, CACHE_CONTROL};
use http::{HeaderMap, HeaderValue, StatusCode};
use reqwest::redirect::Policy;
use reqwest::{Client, Response};
use url::Url;

use crate::config::{self, FileProblem, Problem, RemoteKeys, text};
use crate::files::{self, bearer_in};
use crate::jwt::{KeyOrigin, KeySet};
use crate::policy::{describe, excerpt};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(8);
const MAX_REDIRECTS: usize = 3;
/// A request that waits for a new key must have time left for the keys themselves.
const REDISCOVERY: Duration = Duration::from_millis(1500);

pub struct Fetched {
    pub set: KeySet,
    /// Where the set was found.
    pub url: Url,
    pub fresh_for: Duration,
}

struct Session<'a> {
    remote: &'a RemoteKeys,
    client: Client,
    bearer: Option<HeaderValue>,
}

/// `ca_file` and `bearer_token_file` are read each time, since Kubernetes rotates both.
/// So is the discovery document, since the keys may move; `last_found` stands in while that fails.
pub async fn fetch(remote: &RemoteKeys, last_found: Option<Url>) -> Result<Fetched, FileProblem> {
    let bearer = remote.bearer_token_file.as_deref().map(bearer_in);
    let session = Session { remote, client: client(remote)?, bearer: bearer.transpose()? };
    let url = match (&remote.discover_as, last_found) {
        (Some(names), None) => session.discover(names).await?,
        (Some(names), Some(last)) => {
            let found = tokio::time::timeout(REDISCOVERY, session.discover(names)).await;
            found.ok().and_then(Result::ok).unwrap_or(last)
        }
        (None, _) => remote.url.clone(),
    };
    let response = session.get(&url).await?;
    let fresh_for = freshness(response.headers()).clamp(remote.min_refresh, remote.max_refresh);
    let set = config::keys::key_set(&body(&url, response).await?, KeyOrigin::Url);
    Ok(Fetched { set: set.map_err(|problem| at(&url, problem.cause))?, url, fresh_for })
}

impl Session<'_> {
    /// OpenID Connect Discovery, then RFC 8414 for a provider that only speaks OAuth.
    async fn discover(&self, names: &[Box<str>]) -> Result<Url, FileProblem> {
        let base = self.remote.url.path().trim_end_matches('/');
        let with_path = |path: String| {
            let mut url = self.remote.url.clone();
            url.set_path(&path);
            url
        };
        let mut url = with_path(format!("{base}/.well-known/openid-configuration"));
        let mut response = self.get(&url).await?;
        if response.status() == StatusCode::NOT_FOUND {
            let other = with_path(format!("/.well-known/oauth-authorization-server{base}"));
            if let Some(found) =
                self.get(&other).await.ok().filter(|found| found.status().is_success())
            {
                (url, response) = (other, found);
            }
        }
        let document: serde_json::Value = serde_json::from_str(&body(&url, response).await?)
            .map_err(|error| at(&url, format!("this is not valid JSON: {error}")))?;
        let issuer = document["issuer"].as_str().unwrap_or_default();
        if !names.iter().any(|name| **name == *issuer) {
            let (issuer, names) = (excerpt(issuer, 200), names.join("\", \""));
            return Err(at(
                &url,
                format!("it names the issuer {issuer:?}, and the config has \"{names}\""),
            ));
        }
        let jwks = document["jwks_uri"].as_str().and_then(|jwks| url.join(jwks).ok());
        let jwks = jwks.ok_or_else(|| at(&url, "it has no `jwks_uri`"))?;
        self.remote.check(&jwks).map_err(|cause| at(&jwks, cause))?;
        Ok(jwks)
    }

    async fn get(&self, url: &Url) -> Result<Response, FileProblem> {
        let mut request = self
            .client
            .get(url.clone())
            .header(ACCEPT, "application/json, application/jwk-set+json");
        if let Some(bearer) = &self.bearer {
            request = request.header(AUTHORIZATION, bearer);
        }
        request.send().await.map_err(|error| failed(url, error))
    }
}

fn client(remote: &RemoteKeys) -> Result<Client, FileProblem> {
    let rules = remote.clone();
    let redirects = Policy::custom(move |attempt| match rules.check(attempt.url()) {
        Ok(()) if attempt.previous().len() <= MAX_REDIRECTS => attempt.follow(),
        Ok(()) => attempt.error(format!("more than {MAX_REDIRECTS} redirects")),
        Err(cause) => attempt.error(cause),
    });
    let tls = match &remote.ca_pem {
        Some(pem) => files::client_trusting(Some(pem.clone().into()))
            .map_err(|problem| at(&remote.url, problem.cause))?,
        None => files::client_config(remote.ca_file.as_deref())?,
    };
    let builder = Client::builder()
        .tls_backend_preconfigured(tls)
        .user_agent(concat!("bailiff/", env!("CARGO_PKG_VERSION")))
        .redirect(redirects)
        .referer(false)
        .connect_timeout(CONNECT_TIMEOUT)
        .timeout(TIMEOUT);
    // `HTTPS_PROXY` only tunnels TLS; a proxy could rewrite plain HTTP.
    let direct = remote.is_local() || remote.url.scheme() == "http";
    (if direct { builder.no_proxy() } else { builder })
        .build()
        .map_err(|error| failed(&remote.url, error))
}

async fn body(url: &Url, mut response: Response) -> Result<String, FileProblem> {
    if response.status() != StatusCode::OK {
        return Err(at(url, format!("the answer is {}", response.status())));
    }
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|error| failed(url, error))? {
        if bytes.len() + chunk.len() > KeySet::MAX_BYTES {
            return Err(at(url, "the answer is larger than the limit of 1 MiB"));
        }
        bytes.extend_from_slice(&chunk);
    }
    text::decode(bytes).map_err(|_| at(url, "the answer is not text"))
}

/// Providers that forbid caching mean it for browsers; a gate can't ask on every request.
fn freshness(headers: &HeaderMap) -> Duration {
    let lines = headers.get_all(CACHE_CONTROL).iter().filter_map(|line| line.to_str().ok());
    let directives: Vec<_> =
        lines.flat_map(|line| line.split(',')).map(|part| part.trim().to_lowercase()).collect();
    let seconds = |text: &str| text.trim_matches('"').parse::<u64>().ok();
    let max_age =
        directives.iter().find_map(|directive| seconds(directive.strip_prefix("max-age=")?));
    let age = headers.get(AGE).and_then(|age| seconds(age.to_str().ok()?)).unwrap_or(0);
    let forbidden =
        directives.iter().any(|directive| directive == "no-cache" || directive == "no-store");
    Duration::from_secs(match max_age {
        Some(max_age @ 1..) if !forbidden => max_age.saturating_sub(age),
        None if !forbidden => 300,
        _ => 60,
    })
}

fn failed(url: &Url, error: reqwest::Error) -> FileProblem {
    at(url, describe(&error.without_url()))
}

/// The query and any password are left out.
fn at(url: &Url, cause: impl std::fmt::Display) -> FileProblem {
    let shown = format!("{}{}", url.origin().ascii_serialization(), excerpt(url.path(), 300));
    Problem::new(cause).in_file(Path::new(&shown))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn freshness_follows_cache_control() {
        let cases = [
            ("public, Max-Age=120, must-revalidate", "20", 100),
            ("max-age=\"15\"", "", 15),
            ("max-age=10", "99", 0),
            ("no-cache, max-age=3600", "", 60),
            ("max-age=0", "", 60),
            ("max-age=soon", "", 300),
        ];
        for (control, age, seconds) in cases {
            let headers = [(CACHE_CONTROL, control), (AGE, age)]
                .map(|(name, value)| (name, HeaderValue::from_static(value)));
            assert_eq!(freshness(&headers.into_iter().collect()).as_secs(), seconds, "{control}");
        }
    }
}
