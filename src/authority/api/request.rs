//! One request to the API, as handlers see it.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::HeaderMap;
use http::header::AUTHORIZATION;

use super::input::Input;
use crate::authority::context::{RequestOrigin, TxMode};
use crate::authority::{Authority, Result, TxContext};
use crate::server::Draining;

/// What the client sent. This type gives no access to the store, so it is safe to hand to code
/// that runs before the caller has been checked.
pub struct ApiRequest {
    /// The pattern of the route that matched.
    pub pattern: &'static str,
    /// The path as ACL policies name it.
    pub path: String,
    /// The values of the pattern's placeholders.
    pub arguments: Vec<String>,
    /// The login mount that the path is under, or empty.
    pub mount: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub input: Input,
    pub origin: Arc<RequestOrigin>,
    pub draining: Draining,
    pub received_at: Instant,
}

/// A request together with the authority that serves it. A protected handler sees a `Call` only
/// inside a transaction that has checked the caller.
pub struct Call {
    pub authority: Arc<Authority>,
    request: ApiRequest,
}

impl ApiRequest {
    /// The value of the pattern's placeholder at this position, or empty if there is none.
    pub fn argument(&self, position: usize) -> &str {
        self.arguments.get(position).map_or("", String::as_str)
    }

    /// A header's value. An empty value counts as absent.
    pub fn header(&self, name: &str) -> Option<&str> {
        let value = self.headers.get(name)?.to_str().ok()?.trim();
        (!value.is_empty()).then_some(value)
    }

    pub fn bearer(&self) -> Option<&str> {
        self.credentials("bearer")
    }

    /// The token that the caller sent, which has not been checked.
    pub fn token(&self) -> Option<String> {
        if let Some(token) = self.header("x-vault-token").or_else(|| self.bearer()) {
            return Some(token.into());
        }
        // Many OAuth clients can send a token only as their client secret.
        if self.path.starts_with("oauth/") {
            return self.basic_password().or_else(|| self.input.text("client_secret").ok()?);
        }
        None
    }

    fn basic_password(&self) -> Option<String> {
        let decoded = STANDARD.decode(self.credentials("basic")?).ok()?;
        let (_user, password) = str::from_utf8(&decoded).ok()?.split_once(':')?;
        Some(password.to_owned())
    }

    fn credentials(&self, scheme: &str) -> Option<&str> {
        let (sent_scheme, credentials) = self.header(AUTHORIZATION.as_str())?.split_once(' ')?;
        sent_scheme.eq_ignore_ascii_case(scheme).then(|| credentials.trim())
    }
}

impl Call {
    pub fn new(authority: Arc<Authority>, request: ApiRequest) -> Self {
        Self { authority, request }
    }

    /// Runs `work` in a transaction that checks no caller. The replica first catches up with the
    /// changes that other replicas have acknowledged.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        mode: TxMode,
        work: impl Fn(&mut TxContext<'_, '_>, &Call) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let call = self.clone();
        self.authority.catch_up().await?;
        self.authority.run(mode, Some(self.origin.clone()), move |ctx| work(ctx, &call)).await
    }
}

impl Deref for Call {
    type Target = ApiRequest;

    fn deref(&self) -> &ApiRequest {
        &self.request
    }
}
