//! The record of a token that a warrant has revoked.

use super::RevocationId;
use crate::policy::excerpt;
use crate::policy::identity::Identity;
use crate::policy::time::{Time, as_micros};

const MAX_RECORDED_BYTES: usize = 512;

/// The record of one interception. It is stored and sent to the authority, so its fields must keep
/// their names.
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
        Self {
            id: identity.revocation.id,
            issuer: identity.issuer.as_str().into(),
            token_id: identity.token_id.as_deref().map(recordable),
            subject: identity.subject.as_deref().map(recordable),
            tenant: identity.tenants.first().map(|tenant| recordable(tenant)),
            warrant: warrant.into(),
            at,
            expires_at: identity.expires_at,
        }
    }
}

/// Shortens a claim and removes its NUL bytes. The token chooses these values, and it must not be
/// able to make the write to the store fail.
fn recordable(claim: &str) -> Box<str> {
    excerpt(claim, MAX_RECORDED_BYTES).replace('\0', "").into()
}
