//! What a line of a revocation file names.

use super::RevocationId;
use crate::policy::hash_of;
use crate::policy::listed_enum::listed_enum;

/// A token as a revocation file names it.
#[derive(Clone, Copy, Debug)]
pub enum Entry<'a> {
    /// A token id, which is usually the `jti` claim. It covers the tokens of every issuer.
    TokenId(&'a str),
    Id(&'a RevocationId),
}

listed_enum! {
    /// The variants of [`Entry`]. A set walks `ALL` to look a token up, so no kind of entry can be
    /// listed and then never looked for.
    #[derive(Clone, Copy)]
    pub(super) enum EntryKind {
        Id,
        TokenId,
    }
}

/// An entry as a set stores and hashes it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key<'a> {
    /// An [`EntryKind`] as a number.
    pub kind: u8,
    pub bytes: &'a [u8],
}

impl<'a> Entry<'a> {
    pub(super) fn hash(self) -> u64 {
        hash_of(self.key())
    }

    pub(super) fn key(self) -> Key<'a> {
        match self {
            Self::TokenId(token_id) => {
                Key { kind: EntryKind::TokenId as u8, bytes: token_id.as_bytes() }
            }
            Self::Id(id) => Key { kind: EntryKind::Id as u8, bytes: &id.0 },
        }
    }
}
