//! The reasons for which an operation of the authority is refused or fails.

use std::fmt::Display;

use crate::policy::denial::Denial;
use crate::store::StoreError;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The input is wrong.
    #[error("{0}")]
    Invalid(String),
    /// The caller is not allowed to do this. The text goes only to the audit log.
    #[error("permission denied")]
    Denied(String),
    /// The caller is not allowed to do this, and may be told why.
    #[error("{0}")]
    Forbidden(&'static str),
    /// A token that was presented as a grant is not accepted.
    #[error("{0}")]
    Token(#[from] Denial),
    /// A token is not accepted, and the protocol has an error code of its own for the cause.
    #[error("{1}")]
    Coded(&'static str, Denial),
    /// An OAuth error code, and its description.
    #[error("{1}")]
    OAuth(&'static str, String),
    #[error("not found")]
    NotFound,
    #[error("{0}")]
    NoRoute(&'static str),
    #[error("this route does not take that method")]
    WrongMethod,
    #[error("the request's body is larger than the limit of 1 MiB")]
    TooLarge,
    #[error("the request's body did not arrive in time")]
    TooSlow,
    #[error("the server has no room for the request at the moment")]
    Overloaded,
    #[error("{0}")]
    Unavailable(&'static str),
    #[error(transparent)]
    Store(#[from] StoreError),
    /// Something in the authority's own keys or data is wrong.
    #[error("{0}")]
    Broken(String),
}

impl Error {
    pub(super) fn invalid(cause: impl Display) -> Self {
        Self::Invalid(cause.to_string())
    }

    pub(super) fn denied(cause: impl Display) -> Self {
        Self::Denied(cause.to_string())
    }

    pub(super) fn broken(cause: impl Display) -> Self {
        Self::Broken(cause.to_string())
    }
}

/// Refuses input unless `condition` holds.
pub(super) fn require(condition: bool, cause: impl Display) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::invalid(cause)) }
}
