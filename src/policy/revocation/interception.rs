//! The record of a token that a warrant has revoked.

use super::RevocationId;
use crate::policy::claim::Text;
use crate::policy::excerpt;
use crate::policy::identity::Identity;
use crate::policy::time::{Time, as_micros};

/// The record of one interception.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Interception {
    pub id: RevocationId,
    pub issuer: Box<str>,
    pub token_id: Option<Box<str>>,
    pub subject: Option<Box<str>>,
    pub tenant: Option<Box<str>>,
    pub warrant: Box<str>,
    #[serde(with = "as_micros")]
    pub at: Time,
    #[serde(with = "as_micros")]
    pub expires_at: Time,
}

impl Interception {
    pub fn new(identity: &Identity, warrant: &str, at: Time) -> Self {
        // Only for the record, and a token chooses them: they must not be able to fail the write.
        let noted = |text: Option<&Text>| Some(excerpt(text?, 512).replace('\0', "").into());
        Self {
            id: identity.revocation.id,
            issuer: identity.issuer.as_str().into(),
            token_id: noted(identity.token_id.as_ref()),
            subject: noted(identity.subject.as_ref()),
            tenant: noted(identity.tenants.first()),
            warrant: warrant.into(),
            at,
            expires_at: identity.expires_at,
        }
    }
}
