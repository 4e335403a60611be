//! Makes one attempt to get an issuer's keys over HTTP, with limits on time and size.

use std::path::Path;
use std::time::Duration;

use http::header::{ACCEPT, AGE, AUTHORIZATION, CACHE_CONTROL};
use http::{HeaderMap, HeaderValue, StatusCode};
use reqwest::redirect::Policy;
use reqwest::{Client, Response};
use url::Url;

use super::resolver::Resolver;
use crate::config::{self, FileProblem, Problem, RemoteKeys, text};
use crate::files::{self, read_bearer};
use crate::jwt::{KeyOrigin, KeySet};
use crate::policy::{describe, excerpt};
use crate::telemetry::audit::loggable;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(8);
const MAX_REDIRECTS: usize = 3;
/// The limit for discovery when the keys' URL is known from before. A request may be waiting for a
/// new key, and it must have time left for the keys themselves.
const REDISCOVERY_TIMEOUT: Duration = Duration::from_millis(1500);
/// How long keys are kept if the response does not say.
const DEFAULT_FRESHNESS: Duration = Duration::from_secs(300);
/// How long keys are kept if the response forbids caching. Providers mean that for browsers, and a
/// gate can't ask on every request.
const UNCACHEABLE_FRESHNESS: Duration = Duration::from_secs(60);
const MAX_SHOWN_ISSUER_BYTES: usize = 200;
const MAX_SHOWN_PATH_BYTES: usize = 300;

pub(super) struct Fetched {
    pub set: KeySet,
    /// Where the set was found.
    pub url: Url,
    pub fresh_for: Duration,
}

/// The HTTP client for one attempt.
struct ProviderClient<'a> {
    remote: &'a RemoteKeys,
    http: Client,
    resolver: &'a Resolver,
    bearer: Option<HeaderValue>,
}

/// Fetches the keys. `last_found` is the URL at which the last successful attempt found them.
///
/// Each attempt reads `ca_file` and `bearer_token_file` again, because Kubernetes rotates both. It
/// also repeats discovery, because the keys may move. While discovery fails, it uses `last_found`.
///
/// A set with no usable key withdraws the keys that were found before. If none were, that set is an
/// error: the URL may be wrong, and a gate must not become ready with it.
pub(super) async fn fetch(
    remote: &RemoteKeys,
    resolver: &Resolver,
    last_found: Option<Url>,
) -> Result<Fetched, FileProblem> {
    let bearer = remote.bearer_token_file.as_deref().map(read_bearer);
    let http = http_client(remote, resolver)?;
    let client = ProviderClient { remote, http, resolver, bearer: bearer.transpose()? };
    let is_first = last_found.is_none();
    let url = match &remote.discover_as {
        Some(issuer_names) => client.locate_keys(issuer_names, last_found).await?,
        None => remote.url.clone(),
    };
    let response = client.get(&url).await?;
    let fresh_for = freshness(response.headers()).clamp(remote.min_refresh, remote.max_refresh);
    let json = read_body(&url, response).await?;
    let set = config::keys::key_set(&json, KeyOrigin::Url)
        .map_err(|problem| problem_at(&url, problem.cause))?;
    if is_first {
        set.require_a_key().map_err(|cause| problem_at(&url, cause))?;
    }
    Ok(Fetched { set, url, fresh_for })
}

impl ProviderClient<'_> {
    /// Returns the keys' URL from discovery, or else `last_found`.
    async fn locate_keys(
        &self,
        issuer_names: &[Box<str>],
        last_found: Option<Url>,
    ) -> Result<Url, FileProblem> {
        let provider = &self.remote.url;
        let discovery = self.discover(issuer_names);
        let discovered = if last_found.is_some() {
            let in_time = tokio::time::timeout(REDISCOVERY_TIMEOUT, discovery).await;
            in_time.unwrap_or_else(|_| Err(problem_at(provider, "no answer arrived in time")))
        } else {
            discovery.await
        };
        match discovered {
            Ok(url) => {
                tracing::debug!(url = shown(provider), jwks_uri = shown(&url), "discovery ended");
                Ok(url)
            }
            Err(problem) => {
                tracing::debug!(
                    url = shown(provider),
                    cause = %loggable(&problem.to_string()),
                    falls_back_to = last_found.as_ref().map(shown),
                    "discovery ended"
                );
                last_found.ok_or(problem)
            }
        }
    }

    /// Returns the `jwks_uri` of the discovery document, which must name one of `issuer_names`.
    async fn discover(&self, issuer_names: &[Box<str>]) -> Result<Url, FileProblem> {
        let (url, response) = self.get_discovery_document().await?;
        let document: serde_json::Value =
            serde_json::from_str(&read_body(&url, response).await?)
                .map_err(|error| problem_at(&url, format!("this is not valid JSON: {error}")))?;
        let issuer = document["issuer"].as_str().unwrap_or_default();
        if !issuer_names.iter().any(|name| **name == *issuer) {
            let issuer = excerpt(issuer, MAX_SHOWN_ISSUER_BYTES);
            let names = issuer_names.join("\", \"");
            let cause = format!("it names the issuer {issuer:?}, and the config has \"{names}\"");
            return Err(problem_at(&url, cause));
        }
        let Some(Ok(jwks_uri)) = document["jwks_uri"].as_str().map(|text| url.join(text)) else {
            return Err(problem_at(&url, "it has no `jwks_uri`"));
        };
        self.remote.check(&jwks_uri).map_err(|cause| problem_at(&jwks_uri, cause))?;
        Ok(jwks_uri)
    }

    /// Tries OpenID Connect Discovery, and then RFC 8414 for a provider that speaks only OAuth.
    /// Returns the first response unless the second one is a success.
    async fn get_discovery_document(&self) -> Result<(Url, Response), FileProblem> {
        let base = self.remote.url.path().trim_end_matches('/');
        if self.remote.is_transmitter
            && let Some(found) = self.get_transmitter_metadata(base).await?
        {
            return Ok(found);
        }
        let openid_url = self.url_with_path(&format!("{base}/.well-known/openid-configuration"));
        let openid_response = self.get(&openid_url).await?;
        if openid_response.status() == StatusCode::NOT_FOUND {
            let url = self.url_with_path(&format!("/.well-known/oauth-authorization-server{base}"));
            let cause = match self.get(&url).await {
                Ok(response) if response.status().is_success() => return Ok((url, response)),
                Ok(response) => format!("the answer is {}", response.status()),
                Err(failure) => failure.problem.cause,
            };
            tracing::debug!(url = shown(&url), cause, "no OAuth server metadata was found");
        }
        Ok((openid_url, openid_response))
    }

    /// Returns the metadata of a Shared Signals transmitter, or `None` if the provider has none.
    ///
    /// A transmitter may sign with other keys than the provider's OpenID metadata names. So a
    /// server's error is returned, and is not taken to mean that there is no such document.
    async fn get_transmitter_metadata(
        &self,
        base: &str,
    ) -> Result<Option<(Url, Response)>, FileProblem> {
        for name in ["ssf-configuration", "risc-configuration"] {
            let url = self.url_with_path(&format!("/.well-known/{name}{base}"));
            let response = self.get(&url).await?;
            let status = response.status();
            if !status.is_client_error() || status == StatusCode::TOO_MANY_REQUESTS {
                return Ok(Some((url, response)));
            }
            tracing::debug!(url = shown(&url), %status, "no transmitter metadata was found");
        }
        Ok(None)
    }

    fn url_with_path(&self, path: &str) -> Url {
        let mut url = self.remote.url.clone();
        url.set_path(path);
        url
    }

    async fn get(&self, url: &Url) -> Result<Response, FileProblem> {
        let mut request =
            self.http.get(url.clone()).header(ACCEPT, "application/json, application/jwk-set+json");
        if let Some(bearer) = &self.bearer {
            request = request.header(AUTHORIZATION, bearer);
        }
        let response = request.send().await.map_err(|error| request_failed(url, error))?;
        if let Some(address) = response.remote_addr() {
            self.resolver.note_answer(address.ip());
        }
        Ok(response)
    }
}

fn http_client(remote: &RemoteKeys, resolver: &Resolver) -> Result<Client, FileProblem> {
    let rules = remote.clone();
    let redirects = Policy::custom(move |attempt| match rules.check(attempt.url()) {
        Ok(()) if attempt.previous().len() <= MAX_REDIRECTS => attempt.follow(),
        Ok(()) => attempt.error(format!("more than {MAX_REDIRECTS} redirects")),
        Err(cause) => attempt.error(cause),
    });
    let tls = match &remote.ca_pem {
        Some(pem) => files::client_config_from_pem(Some(pem.clone().into()))
            .map_err(|problem| problem_at(&remote.url, problem.cause))?,
        None => files::client_config(remote.ca_file.as_deref())?,
    };
    let mut builder = Client::builder()
        .tls_backend_preconfigured(tls)
        .user_agent(concat!("bailiff/", env!("CARGO_PKG_VERSION")))
        .redirect(redirects)
        .referer(false)
        .dns_resolver(resolver.clone())
        .connect_timeout(CONNECT_TIMEOUT)
        .timeout(TIMEOUT);
    // A proxy only tunnels TLS, but it could rewrite the keys in a plain HTTP response.
    if remote.is_local() || remote.url.scheme() == "http" {
        builder = builder.no_proxy();
    }
    builder.build().map_err(|error| request_failed(&remote.url, error))
}

async fn read_body(url: &Url, mut response: Response) -> Result<String, FileProblem> {
    if response.status() != StatusCode::OK {
        return Err(problem_at(url, format!("the answer is {}", response.status())));
    }
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|error| request_failed(url, error))? {
        if bytes.len() + chunk.len() > KeySet::MAX_BYTES {
            return Err(problem_at(url, "the answer is larger than the limit of 1 MiB"));
        }
        bytes.extend_from_slice(&chunk);
    }
    text::decode(bytes).map_err(|_| problem_at(url, "the answer is not text"))
}

/// How long the response may be kept, according to its `Cache-Control` and `Age` headers.
fn freshness(headers: &HeaderMap) -> Duration {
    let lines = headers.get_all(CACHE_CONTROL).iter().filter_map(|line| line.to_str().ok());
    let directives: Vec<_> =
        lines.flat_map(|line| line.split(',')).map(|part| part.trim().to_lowercase()).collect();
    if directives.iter().any(|directive| directive == "no-cache" || directive == "no-store") {
        return UNCACHEABLE_FRESHNESS;
    }
    let seconds = |text: &str| text.trim_matches('"').parse::<u64>().ok();
    let max_age =
        directives.iter().find_map(|directive| seconds(directive.strip_prefix("max-age=")?));
    let age = headers.get(AGE).and_then(|age| seconds(age.to_str().ok()?)).unwrap_or(0);
    match max_age {
        None => DEFAULT_FRESHNESS,
        Some(0) => UNCACHEABLE_FRESHNESS,
        Some(max_age) => Duration::from_secs(max_age.saturating_sub(age)),
    }
}

fn request_failed(url: &Url, error: reqwest::Error) -> FileProblem {
    problem_at(url, describe(&error.without_url()))
}

/// A problem with a URL is reported like a problem with a file of that name.
fn problem_at(url: &Url, cause: impl std::fmt::Display) -> FileProblem {
    Problem::new(cause).in_file(Path::new(&shown(url)))
}

/// Writes a URL for people, without its credentials and its query, which may hold secrets.
pub(super) fn shown(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), excerpt(url.path(), MAX_SHOWN_PATH_BYTES))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_shown_without_its_credentials_and_query() {
        let url = Url::parse("https://user:secret@idp.example:8443/keys?key=secret#secret");
        assert_eq!(shown(&url.unwrap()), "https://idp.example:8443/keys");
    }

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
