//! What a line of a revocation file names.

use super::RevocationId;
use crate::policy::hash_of;

/// What a line of a revocation file names.
#[derive(Clone, Copy, Debug)]
pub enum Entry<'a> {
    /// A `jti`, from any issuer.
    TokenId(&'a str),
    Id(&'a RevocationId),
}

pub(super) type Key<'a> = (u8, &'a [u8]);

impl<'a> Entry<'a> {
    pub(super) fn hash(self) -> u64 {
        hash_of(self.key())
    }

    pub(super) fn key(self) -> Key<'a> {
        match self {
            Self::TokenId(token_id) => (0, token_id.as_bytes()),
            Self::Id(id) => (1, &id.0),
        }
    }
}
