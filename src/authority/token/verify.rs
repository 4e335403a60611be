//! JWTs that are presented to the authority: its own, and those of outside issuers.

use std::sync::Arc;

use crate::authority::{Authority, Error, Result};
use crate::jwt::{Issuer, IssuerRules, Purpose, Verified, VerifyError};
use crate::policy::denial::{Code, Denial};
use crate::policy::time::Time;

impl Authority {
    /// One of its own JWTs, for any audience.
    pub(crate) fn verify_own_as(
        &self,
        token: &str,
        purpose: Purpose,
    ) -> Result<Arc<Verified>, VerifyError> {
        let trusted = self.state.feed.issuer.as_ref().and_then(|own| own.load_full());
        let keys = trusted
            .ok_or(Denial::StateUnavailable("the signing keys are not loaded"))?
            .keys
            .clone();
        let issuer = Arc::new(Issuer { rules: IssuerRules::own(&self.startup.issuer, None), keys });
        issuer.verify(token.as_bytes(), purpose, (self.state.clock)())
    }

    /// One of its own access or refresh tokens.
    pub(crate) fn verify_own(&self, token: &str) -> Result<Arc<Verified>, VerifyError> {
        match self.verify_own_as(token, Purpose::Refresh) {
            Err(error) if error.outside_validity.is_none() => {
                self.verify_own_as(token, Purpose::Access)
            }
            refresh => refresh,
        }
    }

    /// An access token, its own or a trusted issuer's.
    pub(crate) async fn verify_access(&self, token: &str) -> Result<Arc<Verified>> {
        self.catch_up().await?;
        let issuer = self.state.snapshot.load().verifier.issuer_of(token.as_bytes())?;
        if issuer.rules.own {
            return Ok(self.verify_own_as(token, Purpose::Access).map_err(|error| error.denial)?);
        }
        self.with_fresh_keys(|now| issuer.verify(token.as_bytes(), Purpose::Access, now)).await
    }

    /// Any genuine JWT, in date or not: one that is not valid yet still needs revoking.
    pub(crate) async fn verify_to_revoke(&self, token: &str) -> Result<Arc<Verified>> {
        self.catch_up().await?;
        let genuine = |verified: Result<Arc<Verified>, VerifyError>| {
            verified.or_else(|error| error.outside_validity.clone().ok_or(error))
        };
        let issuer = self
            .state
            .snapshot
            .load()
            .verifier
            .issuer_of(token.as_bytes())
            .map_err(Error::invalid)?;
        let verified = self.with_fresh_keys(|now| match issuer.rules.own {
            true => genuine(self.verify_own(token)),
            false => genuine(issuer.verify(token.as_bytes(), Purpose::Access, now)),
        });
        verified.await.map_err(as_bad_input)
    }

    /// Tries once more after a refetch, if the token's key may be a new one.
    pub(crate) async fn with_fresh_keys<T>(
        &self,
        check: impl Fn(Time) -> Result<T, VerifyError>,
    ) -> Result<T> {
        let mut checked = check((self.state.clock)());
        if let Some(fetched) = checked.as_ref().err().and_then(VerifyError::refetch) {
            fetched.await;
            checked = check((self.state.clock)());
        }
        Ok(checked.map_err(|error| error.denial)?)
    }
}

/// For a token that is a request's input, and not its caller's credential.
pub fn as_bad_input(error: Error) -> Error {
    match error {
        Error::Token(denial) if denial.code() != Code::StateUnavailable => Error::invalid(denial),
        other => other,
    }
}
