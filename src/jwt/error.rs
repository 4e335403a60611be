//! Why a token was not accepted, and what the caller can still do about it.

use std::sync::Arc;

use super::ring::KeyCell;
use super::verified::Verified;
use crate::policy::denial::Denial;
use crate::policy::time::Time;

pub struct VerifyError {
    pub denial: Denial,
    /// The token, if it is genuine and its only fault is that it has expired or is not valid yet.
    pub outside_validity: Option<Arc<Verified>>,
    /// What might make a second attempt succeed.
    pub retry_with: Option<RetryWith>,
}

pub enum RetryWith {
    /// The issuer may have published a key that this gate has not fetched.
    FreshKeys(Arc<KeyCell>),
    /// The token is opaque, so only the authority can verify it.
    Authority,
}

impl VerifyError {
    /// Returns a future that ends when the issuer's keys have been fetched again. Returns `None` if
    /// new keys would not help, or if no fetch is allowed at this moment.
    pub fn refetch(&self) -> Option<impl Future<Output = ()> + Send + use<>> {
        match self.retry_with.as_ref()? {
            RetryWith::FreshKeys(keys) => keys.refetch.request(),
            RetryWith::Authority => None,
        }
    }
}

impl From<Denial> for VerifyError {
    fn from(denial: Denial) -> Self {
        Self { denial, outside_validity: None, retry_with: None }
    }
}

/// Returns the token if it is valid at `now`, and otherwise an error that carries the token.
pub(super) fn require_valid_at(
    token: Arc<Verified>,
    now: Time,
) -> Result<Arc<Verified>, VerifyError> {
    match token.check_times(now) {
        Ok(()) => Ok(token),
        Err(denial) => Err(VerifyError { denial, outside_validity: Some(token), retry_with: None }),
    }
}
