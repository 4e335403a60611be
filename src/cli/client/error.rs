//! The ways in which a request to the authority can fail.

use http::StatusCode;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request could not be built, so nothing was sent.
    #[error("{0}")]
    InvalidRequest(String),
    /// There was no connection, or a stream did not begin in time.
    #[error("cannot reach the authority at {address}: {cause}")]
    Unreachable { address: String, cause: String },
    /// The request may have arrived, but no complete response came back.
    #[error(
        "the answer from {address} was lost, so a change may or may not have been made: {cause}"
    )]
    ResponseLost { address: String, cause: String },
    /// The authority answered with an error. `code` is empty on Vault's routes, which have none.
    /// `message` may repeat a part of the request, so it must not be logged.
    #[error("{message} ({status})")]
    Refused { status: StatusCode, code: String, message: String },
    /// The body of the response does not have the form that the route has.
    #[error("{address} answered {status}, but not as an authority does; check BAILIFF_ADDR")]
    UnexpectedResponse { address: String, status: StatusCode },
}

impl Error {
    /// Whether the same request may well work later.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::InvalidRequest(_) => false,
            Self::Unreachable { .. } | Self::ResponseLost { .. } => true,
            Self::Refused { status, .. } | Self::UnexpectedResponse { status, .. } => {
                status.is_server_error() || *status == StatusCode::TOO_MANY_REQUESTS
            }
        }
    }

    /// Whether the route exists, but the object that its path names does not. An unknown route is
    /// also a 404, but has a message.
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused { status: StatusCode::NOT_FOUND, .. }) && self.has_message("")
    }

    /// Whether the authority refused the request with exactly this message.
    pub fn has_message(&self, text: &str) -> bool {
        matches!(self, Self::Refused { message, .. } if message == text)
    }
}
