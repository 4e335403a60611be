//! One issuer: its keys, and what its tokens must say.

use std::sync::Arc;
use std::time::Duration;

use super::key::Algorithms;
use super::purpose::Purpose;
use super::ring::{KeyCell, Signer, Unsigned};
use super::token::Unverified;
use super::verified::{Proof, Verified};
use crate::policy::claim::{Claim, Claims};
use crate::policy::denial::Denial;
use crate::policy::excerpt;
use crate::policy::forward::Forwarding;
use crate::policy::identity::ClaimNames;
use crate::policy::time::Time;
use crate::policy::values::Values;

pub struct Issuer {
    pub rules: IssuerRules,
    pub keys: Arc<KeyCell>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct IssuerRules {
    /// The values of `iss` that these rules apply to.
    pub names: Vec<Box<str>>,
    /// `None` leaves the audience to the caller, and never comes from a config.
    pub audiences: Option<Values>,
    pub algorithms: Algorithms,
    pub leeway: Duration,
    pub max_lifetime: Option<Duration>,
    pub claims: ClaimNames,
    /// Takes a token that is bound to a key (`cnf`) as a plain bearer token.
    pub ignore_cnf: bool,
    /// The authority, whose tokens belong to sessions that can be revoked whole.
    pub own: bool,
}

pub struct VerifyError {
    pub denial: Denial,
    /// The token, if it is genuine and only out of date.
    pub outside_validity: Option<Arc<Verified>>,
    /// What might yet make the token good.
    pub retry_with: Option<RetryWith>,
}

pub enum RetryWith {
    FreshKeys(Arc<KeyCell>),
    Authority,
}

impl Issuer {
    /// Without a cache, for the authority's own routes. With no `names`, any `iss` will do.
    pub fn verify(
        self: &Arc<Self>,
        token: &[u8],
        purpose: Purpose,
        now: Time,
    ) -> Result<Arc<Verified>, VerifyError> {
        Arc::new(self.admit(self.own_token(token)?, purpose, &Forwarding::default(), now)?)
            .check_times(now)
    }

    /// The claims of a logout or security event token, once its signature is good.
    pub fn event_claims(&self, token: &[u8], now: Time) -> Result<Claims, VerifyError> {
        let token = self.own_token(token)?;
        self.signer(&token, now)?;
        Ok(token.claims)
    }

    pub(super) fn admit(
        self: &Arc<Self>,
        token: Unverified<'_>,
        purpose: Purpose,
        forwarding: &Forwarding,
        now: Time,
    ) -> Result<Verified, VerifyError> {
        let signer = self.signer(&token, now)?;
        let Unverified { header, claims, signed_part, .. } = token;
        purpose.check(&header, &claims)?;
        self.rules.check_audience(&claims)?;
        if claims.get("cnf").is_some() && !self.rules.ignore_cnf {
            return Err(Denial::invalid(
                "the token is bound to a key (`cnf`), so it is no bearer token",
            )
            .into());
        }
        Ok(Verified::new(
            claims,
            &self.rules,
            signed_part,
            Proof::Signed(self.clone(), signer),
            forwarding,
        )?)
    }

    fn own_token<'a>(&self, token: &'a [u8]) -> Result<Unverified<'a>, Denial> {
        let token = Unverified::parse(token)?;
        let known = self.rules.is_named(token.issuer()?) || self.rules.names.is_empty();
        if known { Ok(token) } else { Err(Denial::invalid("the token's issuer is not trusted")) }
    }

    fn signer(&self, token: &Unverified<'_>, now: Time) -> Result<Signer, VerifyError> {
        if !self.rules.algorithms.contains(token.algorithm) {
            return Err(unsigned(Unsigned::WrongAlgorithm, token).into());
        }
        self.keys.signer(token, now).map_err(|fault| {
            // With no `kid`, a new key shows only as a bad signature.
            let new_key = matches!(fault, Unsigned::NoKeysYet | Unsigned::UnknownKey)
                || token.key_id().is_none();
            VerifyError {
                retry_with: new_key.then(|| RetryWith::FreshKeys(self.keys.clone())),
                ..unsigned(fault, token).into()
            }
        })
    }
}

impl IssuerRules {
    /// The defaults, for these names.
    pub fn new(names: Vec<Box<str>>, audiences: Option<Values>) -> Self {
        Self {
            names,
            audiences,
            algorithms: Algorithms::ALL,
            leeway: Duration::from_secs(30),
            max_lifetime: None,
            claims: ClaimNames::default(),
            ignore_cnf: false,
            own: false,
        }
    }

    /// For the authority's tokens.
    pub fn own(name: &str, audiences: Option<Values>) -> Self {
        Self { own: true, ..Self::new(vec![name.into()], audiences) }
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.names.iter().any(|known| **known == *name)
    }

    fn check_audience(&self, claims: &Claims) -> Result<(), Denial> {
        let (path, Some(audiences)) = (&self.claims.audience, &self.audiences) else {
            return Ok(());
        };
        if claims.values(path).any(|audience| audiences.contains(audience)) {
            return Ok(());
        }
        Err(match claims.find(path).map(Claim::to_string) {
            None => Denial::invalid(format!("the token has no audience (`{path}`)")),
            Some(found) => Denial::TokenInvalid {
                message: "the token is meant for another audience".into(),
                detail: Some(format!(
                    "`{path}` is {}, and the config accepts {audiences}",
                    excerpt(&found, 200)
                )),
            },
        })
    }
}

impl VerifyError {
    pub fn outside_validity(denial: Denial, token: Arc<Verified>) -> Self {
        Self { outside_validity: Some(token), ..denial.into() }
    }

    /// Ends when the issuer's keys have been fetched again, if that might help and is allowed.
    pub fn refetch(&self) -> Option<impl Future<Output = ()> + Send + use<>> {
        match self.retry_with.as_ref()? {
            RetryWith::FreshKeys(keys) => keys.demand.request(),
            RetryWith::Authority => None,
        }
    }
}

impl From<Denial> for VerifyError {
    fn from(denial: Denial) -> Self {
        Self { denial, outside_validity: None, retry_with: None }
    }
}

fn unsigned(fault: Unsigned, token: &Unverified<'_>) -> Denial {
    let message = match fault {
        Unsigned::NoKeysYet => {
            return Denial::StateUnavailable("the issuer's keys are not loaded yet");
        }
        Unsigned::UnknownKey => "the token was signed by an unknown key",
        Unsigned::WrongAlgorithm => "the token's algorithm does not fit the issuer's key",
        Unsigned::OtherTenant => "the key that signed the token is for another tenant's issuer",
        Unsigned::PastGrace => "the key that signed the token has been retired",
        Unsigned::BadSignature => "the token's signature is wrong",
    };
    let key = token.key_id().map(|id| format!(", `kid` is {:?}", excerpt(id, 100)));
    let detail = format!("`alg` is {:?}{}", token.algorithm, key.unwrap_or_default());
    Denial::TokenInvalid { message: message.into(), detail: Some(detail) }
}
