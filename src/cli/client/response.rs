//! Reads the authority's responses, and logs how each request ended.

use bytes::Bytes;
use http::{Method, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::error::Error;
use crate::api_types::error::ErrorReply;
use crate::cli::output::print_warning;
use crate::policy::excerpt;

const MAX_MESSAGE_BYTES: usize = 2000;

/// The parts of a request that errors and the log may show. None of them can hold a secret.
#[derive(Clone)]
pub(super) struct RequestSummary {
    /// The authority's scheme, host and port.
    pub address: String,
    pub method: Method,
    /// The route's template, without the values of its parameters.
    pub route: &'static str,
}

/// A successful response whose body has not been read yet.
pub struct Response {
    inner: reqwest::Response,
    request: RequestSummary,
}

/// The member that any reply may have, whatever its route.
#[derive(Default, Deserialize)]
pub(super) struct Warnings {
    warnings: Vec<String>,
}

impl Warnings {
    pub fn of(reply: &Value) -> Vec<String> {
        Self::deserialize(reply).unwrap_or_default().warnings
    }
}

impl Response {
    /// Turns a response with an error status into the error that its body describes.
    pub(super) async fn check(
        inner: reqwest::Response,
        request: RequestSummary,
    ) -> Result<Self, Error> {
        let status = inner.status();
        request.log_status(status);
        let response = Self { inner, request: request.clone() };
        if status.is_success() {
            return Ok(response);
        }
        let (code, message) = match ErrorReply::deserialize(response.read_object().await?) {
            Ok(ErrorReply::Vault { errors }) => (String::new(), errors.join("; ")),
            Ok(ErrorReply::Plain { error, message }) => (error, message),
            Ok(ErrorReply::OAuth { .. } | ErrorReply::SecurityEvent { .. }) | Err(_) => {
                return Err(request.unexpected_response(status));
            }
        };
        Err(Error::Refused { status, code, message: excerpt(&message, MAX_MESSAGE_BYTES).into() })
    }

    pub fn status(&self) -> StatusCode {
        self.inner.status()
    }

    /// Reads the whole body as `T`, and prints the reply's warnings to standard error.
    pub async fn parse<T: DeserializeOwned>(self) -> Result<T, Error> {
        let status = self.status();
        let request = self.request.clone();
        let json = self.read_object().await?;
        for warning in Warnings::of(&json) {
            print_warning(warning);
        }
        // serde's error is not shown, because it quotes the value, and the value may be a token.
        T::deserialize(json).map_err(|_| request.unexpected_response(status))
    }

    /// Returns the next part of the body, or `None` at the body's end.
    pub async fn next_chunk(&mut self) -> Result<Option<Bytes>, Error> {
        self.inner.chunk().await.map_err(|error| self.request.transport_error(error))
    }

    /// Reads a body that must be a JSON object. A 204 has no body, and is read as `null`.
    async fn read_object(self) -> Result<Value, Error> {
        let status = self.status();
        let bytes =
            self.inner.bytes().await.map_err(|error| self.request.transport_error(error))?;
        match serde_json::from_slice(&bytes) {
            Ok(object @ Value::Object(_)) => Ok(object),
            _ if status == StatusCode::NO_CONTENT => Ok(Value::Null),
            _ => Err(self.request.unexpected_response(status)),
        }
    }
}

impl RequestSummary {
    pub fn transport_error(&self, error: reqwest::Error) -> Error {
        let never_connected = error.is_connect();
        // reqwest's errors name the whole URL, which may hold a secret.
        let mut cause = root_cause(&error.without_url());
        self.log_failure(&cause);
        if cause.contains("certificate") {
            cause += "; for a private CA, set BAILIFF_CACERT";
        }
        let address = self.address.clone();
        if never_connected {
            Error::Unreachable { address, cause }
        } else {
            Error::ResponseLost { address, cause }
        }
    }

    pub fn timed_out(&self) -> Error {
        let cause = "timed out";
        self.log_failure(cause);
        Error::Unreachable { address: self.address.clone(), cause: cause.into() }
    }

    fn unexpected_response(&self, status: StatusCode) -> Error {
        self.log_failure("the body does not have the form that this route has");
        Error::UnexpectedResponse { address: self.address.clone(), status }
    }

    fn log_status(&self, status: StatusCode) {
        let Self { address, method, route } = self;
        tracing::debug!(address, %method, route, status = status.as_u16(), "the authority answered");
    }

    fn log_failure(&self, cause: &str) {
        let Self { address, method, route } = self;
        tracing::debug!(address, %method, route, cause, "a request to the authority failed");
    }
}

fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
