//! Verifies the JWTs that are presented to the authority, both its own and those of outside
//! issuers.
//!
//! This checks a JWT's signature and its claims, and needs no transaction. Revocations and warrants
//! are applied afterwards, by `check.rs`.

use std::sync::Arc;

use crate::authority::{Authority, Error, Result};
use crate::jwt::{Issuer, IssuerRules, Purpose, Verified, VerifyError};
use crate::policy::denial::{Code, Denial};
use crate::policy::time::Time;

impl Authority {
    /// Verifies one of the authority's own JWTs, for any audience.
    pub(in crate::authority) fn verify_own_as(
        &self,
        token: &str,
        purpose: Purpose,
    ) -> Result<Arc<Verified>, VerifyError> {
        let trusted = self.state.feed.issuer.as_ref().and_then(|own| own.load_full());
        let trusted = trusted.ok_or(Denial::StateUnavailable("the signing keys are not loaded"))?;
        let keys = trusted.keys.clone();
        let issuer = Arc::new(Issuer { rules: IssuerRules::own(&self.startup.issuer, None), keys });
        issuer.verify(token.as_bytes(), purpose, (self.state.clock)())
    }

    /// Verifies one of the authority's own JWTs, whether it is a refresh token or an access token.
    pub(in crate::authority) fn verify_own(
        &self,
        token: &str,
    ) -> Result<Arc<Verified>, VerifyError> {
        match self.verify_own_as(token, Purpose::Refresh) {
            // A genuine refresh token that is outside its validity period keeps that error.
            Err(error) if error.outside_validity.is_none() => {
                self.verify_own_as(token, Purpose::Access)
            }
            refresh => refresh,
        }
    }

    /// Verifies an access token of the authority or of a trusted issuer.
    pub(in crate::authority) async fn verify_access(&self, token: &str) -> Result<Arc<Verified>> {
        let issuer = self.state.snapshot.load().verifier.issuer_of(token.as_bytes())?;
        if issuer.rules.own {
            return Ok(self.verify_own_as(token, Purpose::Access).map_err(|error| error.denial)?);
        }
        self.with_fresh_keys(|now| issuer.verify(token.as_bytes(), Purpose::Access, now)).await
    }

    /// Verifies a JWT that is to be revoked. Its validity period is ignored, because a token that
    /// is not valid yet still needs to be revoked.
    pub(in crate::authority) async fn verify_to_revoke(
        &self,
        token: &str,
    ) -> Result<Arc<Verified>> {
        self.catch_up().await?;
        let issuer = self.state.snapshot.load().verifier.issuer_of(token.as_bytes());
        let issuer = issuer.map_err(Error::invalid)?;
        let verify = |now| {
            let verified = if issuer.rules.own {
                self.verify_own(token)
            } else {
                issuer.verify(token.as_bytes(), Purpose::Access, now)
            };
            verified.or_else(|error| error.outside_validity.clone().ok_or(error))
        };
        self.with_fresh_keys(verify).await.map_err(as_bad_input)
    }

    /// Runs `check`. If the token may be signed by a key that is not known yet, fetches the
    /// issuer's keys and runs `check` once more.
    pub(in crate::authority) async fn with_fresh_keys<T>(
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

/// Turns the refusal of a token into an input error. This is for a token that is a request's input,
/// and not its caller's credential.
pub fn as_bad_input(error: Error) -> Error {
    match error {
        Error::Token(denial) if denial.code() != Code::StateUnavailable => Error::invalid(denial),
        other => other,
    }
}
