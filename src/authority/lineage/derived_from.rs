//! The `derived_from` claim, which says whom a token's sources were for. Gates add these names to
//! the token's own, so a warrant on a source also matches what was made from the source.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::authority::{Error, Result};
use crate::policy::email::fold_email;
use crate::policy::identity::Identity;
use crate::policy::revocation::RevocationId;
use crate::policy::warrant::TokenField;

/// Each child can have a new display name, so only the oldest names are kept. A holder can't push
/// out the name of a stolen token by deriving again and again.
const MAX_NAMES: usize = 32;

/// Each list begins with the oldest source.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DerivedFrom {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub iss: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sub: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tenant: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub email: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sid: Vec<String>,
    /// The token id and the revocation id of the outside token, if the first source was one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub jti: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub rid: Vec<RevocationId>,
}

impl DerivedFrom {
    /// Returns the names of an outside issuer's token.
    pub fn outside(identity: &Identity) -> Self {
        let values = |field| identity.field(field).iter().map(ToString::to_string).collect();
        Self {
            iss: values(TokenField::Issuer),
            sub: values(TokenField::Subject),
            tenant: values(TokenField::Tenant),
            email: values(TokenField::Email),
            sid: values(TokenField::Session),
            jti: values(TokenField::TokenId),
            rid: vec![identity.revocation.id],
        }
    }

    /// Returns the names that one of the authority's tokens has inherited, followed by its own.
    pub fn own(identity: &Identity) -> Result<Self> {
        let mut names: Self = match identity.claims.get("derived_from") {
            Some(claim) => serde_json::from_value(claim.to_json())
                .map_err(|_| Error::invalid("the token's `derived_from` is not the authority's"))?,
            None => Self::default(),
        };
        for (list, field) in [
            (&mut names.sub, TokenField::Subject),
            (&mut names.tenant, TokenField::Tenant),
            (&mut names.email, TokenField::Email),
            (&mut names.sid, TokenField::Session),
        ] {
            for value in identity.field(field) {
                if list.len() < MAX_NAMES && !list.iter().any(|listed| listed == value) {
                    list.push(value.to_string());
                }
            }
        }
        Ok(names)
    }

    /// Leaves out the names that a token has in its own claims.
    pub fn without(mut self, subject: &str, tenant: Option<&str>, emails: &[&str]) -> Self {
        self.sub.retain(|name| name != subject);
        self.tenant.retain(|name| Some(name.as_str()) != tenant);
        self.email.retain(|name| !emails.iter().any(|email| *fold_email(email) == **name));
        self
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Returns the value of the claim, which is null if there is nothing to say.
    pub fn claim(&self) -> Value {
        if self.is_empty() { Value::Null } else { json!(self) }
    }
}
