//! Verifies a JWT against one issuer's keys and rules.

use std::sync::Arc;

use super::error::{RetryWith, VerifyError, require_valid_at};
use super::purpose::Purpose;
use super::ring::{KeyCell, SignatureError, Signer};
use super::rules::IssuerRules;
use super::token::Unverified;
use super::verified::{Proof, Verified};
use crate::policy::claim::Claims;
use crate::policy::denial::Denial;
use crate::policy::excerpt;
use crate::policy::forward::Forwarding;
use crate::policy::time::Time;

pub struct Issuer {
    pub rules: IssuerRules,
    pub keys: Arc<KeyCell>,
}

/// A token with a good signature, whose claims have not been checked.
pub(super) struct Signed<'a> {
    token: Unverified<'a>,
    signer: Signer,
}

impl Signed<'_> {
    pub fn signer(&self) -> Signer {
        self.signer
    }
}

impl Issuer {
    /// Verifies a token without a cache, for the authority's own routes. If the rules have no
    /// `names`, any `iss` is accepted.
    pub fn verify(
        &self,
        token: &[u8],
        purpose: Purpose,
        now: Time,
    ) -> Result<Arc<Verified>, VerifyError> {
        let token = self.parse_and_check_name(token)?;
        let signed = self.check_signature(token, now)?;
        let verified = self.check_claims(signed, purpose, &Forwarding::default())?;
        require_valid_at(Arc::new(verified), now)
    }

    /// Returns the claims of a logout token or a security event token. Only its issuer and its
    /// signature are checked here.
    pub fn event_claims(&self, token: &[u8], now: Time) -> Result<Claims, VerifyError> {
        let token = self.parse_and_check_name(token)?;
        Ok(self.check_signature(token, now)?.token.claims)
    }

    /// The result does not depend on the time. The caller checks the token's times afterwards.
    pub(super) fn check_claims(
        &self,
        Signed { token, signer }: Signed<'_>,
        purpose: Purpose,
        forwarding: &Forwarding,
    ) -> Result<Verified, Denial> {
        let Unverified { header, claims, signed_part, .. } = token;
        purpose.check(&header, &claims)?;
        self.rules.check_audience(&claims)?;
        self.rules.check_key_binding(&claims)?;
        let proof = Proof::Signed { keys: self.keys.clone(), signer };
        Verified::new(claims, &self.rules, signed_part, proof, forwarding)
    }

    fn parse_and_check_name<'a>(&self, token: &'a [u8]) -> Result<Unverified<'a>, Denial> {
        let token = Unverified::parse(token)?;
        let trusted = self.rules.is_named(token.issuer()?) || self.rules.names.is_empty();
        if !trusted {
            return Err(Denial::invalid("the token's issuer is not trusted"));
        }
        Ok(token)
    }

    /// The caller has matched `iss` to this issuer.
    pub(super) fn check_signature<'a>(
        &self,
        token: Unverified<'a>,
        now: Time,
    ) -> Result<Signed<'a>, VerifyError> {
        if !self.rules.algorithms.contains(token.algorithm) {
            return Err(signature_denial(SignatureError::WrongAlgorithm, &token).into());
        }
        let signer = self.keys.find_signer(&token, now).map_err(|error| VerifyError {
            denial: signature_denial(error, &token),
            outside_validity: None,
            retry_with: key_may_be_new(error, &token)
                .then(|| RetryWith::FreshKeys(self.keys.clone())),
        })?;
        Ok(Signed { token, signer })
    }
}

fn key_may_be_new(error: SignatureError, token: &Unverified<'_>) -> bool {
    match error {
        SignatureError::NoKeysYet | SignatureError::UnknownKey => true,
        // A token without a `kid` is tried against the old keys, so a new key does not show as
        // unknown.
        SignatureError::WrongAlgorithm
        | SignatureError::OtherTenant
        | SignatureError::KeyRetired
        | SignatureError::BadSignature => token.key_id().is_none(),
    }
}

fn signature_denial(error: SignatureError, token: &Unverified<'_>) -> Denial {
    let message = match error {
        SignatureError::NoKeysYet => {
            return Denial::StateUnavailable("the issuer's keys are not loaded yet");
        }
        SignatureError::UnknownKey => "the token was signed by an unknown key",
        SignatureError::WrongAlgorithm => "the token's algorithm does not fit the issuer's key",
        SignatureError::OtherTenant => {
            "the key that signed the token is for another tenant's issuer"
        }
        SignatureError::KeyRetired => "the key that signed the token has been retired",
        SignatureError::BadSignature => "the token's signature is wrong",
    };
    let key = token.key_id().map(|id| format!(", `kid` is {:?}", excerpt(id, 100)));
    let detail = format!("`alg` is {:?}{}", token.algorithm, key.unwrap_or_default());
    Denial::TokenInvalid { message: message.into(), detail: Some(detail) }
}
