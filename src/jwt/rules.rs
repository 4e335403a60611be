//! The rules that an issuer's tokens must meet, apart from having a good signature.

use std::time::Duration;

use super::algorithms::Algorithms;
use crate::policy::claim::{Claim, Claims};
use crate::policy::denial::Denial;
use crate::policy::excerpt;
use crate::policy::identity::ClaimNames;
use crate::policy::values::Values;

const DEFAULT_LEEWAY: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq)]
pub struct IssuerRules {
    /// The values of `iss` that these rules apply to.
    pub names: Vec<Box<str>>,
    /// `None` leaves the check of the audience to the caller. An entry of `issuers` always has
    /// some.
    pub audiences: Option<Values>,
    pub algorithms: Algorithms,
    /// How far the issuer's clock may differ from this one.
    pub leeway: Duration,
    /// How long after its `iat` a token is accepted, whatever its `exp` says.
    pub max_lifetime: Option<Duration>,
    pub claims: ClaimNames,
    /// Whether a token that is bound to a key (`cnf`) is accepted as a plain bearer token.
    pub ignore_cnf: bool,
    /// Whether the issuer is the authority, whose tokens belong to sessions that can be revoked.
    pub own: bool,
}

impl IssuerRules {
    /// The default rules for an issuer with these names.
    pub fn new(names: Vec<Box<str>>, audiences: Option<Values>) -> Self {
        Self {
            names,
            audiences,
            algorithms: Algorithms::ALL,
            leeway: DEFAULT_LEEWAY,
            max_lifetime: None,
            claims: ClaimNames::default(),
            ignore_cnf: false,
            own: false,
        }
    }

    /// The rules for the authority's tokens.
    pub fn own(name: &str, audiences: Option<Values>) -> Self {
        Self {
            own: true,
            claims: ClaimNames::with_area(),
            ..Self::new(vec![name.into()], audiences)
        }
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.names.iter().any(|known| **known == *name)
    }

    pub(super) fn check_key_binding(&self, claims: &Claims) -> Result<(), Denial> {
        if claims.get("cnf").is_some() && !self.ignore_cnf {
            let message = "the token is bound to a key (`cnf`), so it is no bearer token";
            return Err(Denial::invalid(message));
        }
        Ok(())
    }

    pub(super) fn check_audience(&self, claims: &Claims) -> Result<(), Denial> {
        let Some(audiences) = &self.audiences else {
            return Ok(());
        };
        let path = &self.claims.audience;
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
